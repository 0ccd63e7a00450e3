// Global and shared memory, with checks for stray accesses and races.
//
// Each cell remembers its last write and its last reads. Two accesses are ordered if one thread
// made both, or a barrier lies between them. So a race is found whichever thread happens to run
// first.
#pragma once
#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <string>
#include <vector>

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using s8 = int8_t;
using s16 = int16_t;
using s32 = int32_t;
using s64 = int64_t;

constexpr s16 SEVERAL = -1;

// Who made an access, and when.
struct Access {
    u32 program = 0;  // Programs count from one, so zero means that there was no access.
    u32 barriers = 0;  // How many barriers the program had passed,
    u32 warp_barriers = 0;  // and how many the warp had passed by itself.
    s16 warp = 0, lane = 0;  // Either may be SEVERAL, for reads.

    bool races_with(const Access& earlier) const {
        if (earlier.program == 0) return false;
        if (earlier.program != program) return true;
        if (earlier.barriers != barriers) return false;
        if (earlier.warp != warp) return true;
        return earlier.lane != lane && earlier.warp_barriers == warp_barriers;
    }
};

struct Cell {
    Access write, reads;

    void read(Access now) {
        if (now.races_with(write)) throw std::runtime_error("race: a read after a write");
        if (now.races_with(reads)) {  // A later write must be ordered after all the readers.
            if (reads.program != now.program) return;
            now.lane = SEVERAL;
            if (reads.warp != now.warp) now.warp = SEVERAL;
        }
        reads = now;
    }

    // Triton lets several threads store the same value, which does no harm.
    void overwrite(Access now, bool changes_value) {
        bool after_write = now.races_with(write), after_read = now.races_with(reads);
        if (after_write && changes_value) throw std::runtime_error("race: a write after a write");
        if (after_read && changes_value) throw std::runtime_error("race: a write after a read");
        if (!after_write) write = now;
    }
};

// One tensor, or the shared memory.
struct Region {
    u64 start, size;  // In the kernel's addresses.
    u8* data;
    int cell_shift;  // A cell is one element of a tensor, or one byte of shared memory.
    std::vector<Cell> cells;  // Empty if races are not looked for.

    bool holds(u64 address, u64 bytes) const {
        return address >= start && address - start < size && address - start + bytes <= size;
    }

    template <class Visit> u8* visit_cells(u64 address, u64 bytes, Visit visit) {
        u64 at = address - start;
        if (!cells.empty())
            for (u64 k = at >> cell_shift; k <= (at + bytes - 1) >> cell_shift; k++) visit(cells[k]);
        return data + at;
    }
};

struct Space {
    const char* name;
    std::vector<Region> regions;
    size_t recent = 0;

    Region& find(u64 address, u64 bytes, u64 alignment) {
        if ((address & (bytes - 1)) || (address & (alignment - 1)))
            throw std::runtime_error(std::string("misaligned access to ") + name);
        if (recent < regions.size() && regions[recent].holds(address, bytes))
            return regions[recent];
        for (recent = 0; recent < regions.size(); recent++)
            if (regions[recent].holds(address, bytes)) return regions[recent];
        throw std::runtime_error(std::string("access outside ") + name);
    }

    template <class T> T load(u64 address, u64 alignment, Access who) {
        T value;
        Region& region = find(address, sizeof(T), alignment);
        auto note = [&](Cell& cell) { cell.read(who); };
        memcpy(&value, region.visit_cells(address, sizeof(T), note), sizeof(T));
        return value;
    }

    template <class T> void store(u64 address, u64 alignment, Access who, T value) {
        Region& region = find(address, sizeof(T), alignment);
        bool changes = memcmp(region.data + (address - region.start), &value, sizeof(T));
        auto note = [&](Cell& cell) { cell.overwrite(who, changes); };
        memcpy(region.visit_cells(address, sizeof(T), note), &value, sizeof(T));
    }

    // Atomic additions do not race with each other, but they do with plain accesses.
    template <class T> T add(u64 address, Access who, T amount) {
        Region& region = find(address, sizeof(T), 1);
        auto check = [&](Cell cell) { cell.overwrite(who, true); };
        T* place = reinterpret_cast<T*>(region.visit_cells(address, sizeof(T), check));
        T before = *place;
        *place += amount;
        return before;
    }
};
