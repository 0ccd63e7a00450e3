// Runs the warps of one program, each from barrier to barrier.
//
// The 32 lanes of a warp run an instruction together. A branch may split them into groups, which
// join again where they meet. A shuffle or a barrier needs the whole warp.
#pragma once
#include <algorithm>

#include "memory.h"

constexpr int LANES = 32;
constexpr u32 ALL_LANES = 0xffffffff;

struct Warp;
struct Instruction;
using Execute = void (*)(Warp&, const Instruction&, u32 lanes);

enum Kind : s64 { PLAIN, BRANCH, EXIT, WHOLE_WARP, BARRIER };

struct Operation {
    Kind kind;
    Execute execute;
};

// launcher.py writes these as rows of 64-bit integers.
struct Instruction {
    const Operation* operation;
    s64 guard, negated, counted;
    s64 offset;  // For a branch, the index of its target.
    s64 alignment;
    s64 operands[5];
};

struct Register {
    u64 lanes[LANES];
};

struct Group {
    s64 next;  // The index of the instruction that these lanes run next.
    u32 lanes;
    bool waits = false;
};

struct Warp {
    std::vector<Register> registers;
    std::vector<Group> groups;
    Space *global, *shared;
    Access now;
    u64 executed = 0;
    s64 current = 0;

    u64* operand(const Instruction& instruction, int k) {
        return registers[instruction.operands[k]].lanes;
    }

    Access access(int lane) const {
        Access who = now;
        who.lane = lane;
        return who;
    }

    u32 guarded(const Instruction& instruction, u32 lanes) const {
        if (instruction.guard < 0) return lanes;
        u32 set = 0;
        for (int lane = 0; lane < LANES; lane++)
            set |= u32(registers[instruction.guard].lanes[lane] & 1) << lane;
        return lanes & (instruction.negated ? ~set : set);
    }

    // Joins the groups that have met, and puts first the one that is to run.
    void regroup() {
        std::sort(groups.begin(), groups.end(), [](Group a, Group b) { return a.next < b.next; });
        std::vector<Group> joined;
        for (Group group : groups) {
            if (!group.lanes) continue;
            if (joined.empty() || joined.back().next != group.next) joined.push_back(group);
            else joined.back() = {group.next, joined.back().lanes | group.lanes};
        }
        std::stable_partition(joined.begin(), joined.end(), [](Group g) { return !g.waits; });
        groups = joined;
        if (!groups.empty() && groups[0].waits)
            throw std::runtime_error("a warp diverges: its lanes wait at different places");
    }

    // Returns the index of the barrier that was reached, or -1 at the end of the kernel.
    s64 run(const Instruction* code, u64 most_instructions) {
        while (!groups.empty()) {
            Group& group = groups[0];
            const Instruction& instruction = code[current = group.next];
            Kind kind = instruction.operation->kind;
            u32 lanes = guarded(instruction, group.lanes);
            if ((executed += instruction.counted) > most_instructions)
                throw std::runtime_error("endless loop");
            if ((kind == WHOLE_WARP || kind == BARRIER) && lanes && lanes != ALL_LANES) {
                group.waits = true;
                regroup();
                continue;
            }
            group.next++;
            if (kind == BARRIER && lanes) return current;
            if (kind == BRANCH && lanes == group.lanes) {
                group.next = instruction.offset;
            } else if ((kind == BRANCH || kind == EXIT) && lanes) {
                group.lanes &= ~lanes;
                if (kind == BRANCH) groups.push_back({instruction.offset, lanes});
            } else if (lanes) {
                instruction.operation->execute(*this, instruction, lanes);
            }
            if (groups.size() > 1 || !groups[0].lanes) regroup();
        }
        return -1;
    }
};

// What launcher.py passes in, and gets back.
struct Launch {
    const Instruction* code;
    const u64* initial;  // The first value of each register.
    const u64 (*tensors)[3];  // The address, the size, and the size of an element.
    s64 register_count, tensor_count, warp_count, shared_bytes, grid_x, grid_y;
    s64 finds_races, most_instructions;
    s64 total_instructions, longest_warp, failed_at;
    char message[200];
};

// The first registers are those that differ between threads or programs.
enum SpecialRegister { THREAD, LANE, PROGRAM_X, PROGRAM_Y };

inline void run_program(Launch& launch, std::vector<Warp>& warps, u32 x, u32 y) {
    for (size_t w = 0; w < warps.size(); w++) {
        Warp& warp = warps[w];
        for (s64 r = 0; r < launch.register_count; r++)
            std::fill_n(warp.registers[r].lanes, LANES, launch.initial[r]);
        for (int lane = 0; lane < LANES; lane++) {
            warp.registers[THREAD].lanes[lane] = w * LANES + lane;
            warp.registers[LANE].lanes[lane] = lane;
            warp.registers[PROGRAM_X].lanes[lane] = x;
            warp.registers[PROGRAM_Y].lanes[lane] = y;
        }
        warp.groups = {{0, ALL_LANES}};
        warp.now = {u32(1 + x + y * launch.grid_x), 0, 0, s16(w), 0};
        warp.executed = 0;
    }
    for (s64 barrier = 0; barrier >= 0;) {
        for (Warp& warp : warps) {
            try {
                s64 reached = warp.run(launch.code, launch.most_instructions);
                if (&warp != &warps[0] && reached != barrier)
                    throw std::runtime_error("the warps diverge: they wait at different barriers");
                barrier = reached;
            } catch (...) {
                launch.failed_at = warp.current;
                throw;
            }
            warp.now.barriers++;
        }
    }
    for (Warp& warp : warps) {
        launch.total_instructions += warp.executed;
        launch.longest_warp = std::max<s64>(launch.longest_warp, warp.executed);
    }
}

inline void run_grid(Launch& launch) {
    auto cells = [&](u64 count) { return std::vector<Cell>(launch.finds_races ? count : 0); };
    Space global{"the kernel's tensors"}, shared{"shared memory"};
    for (s64 k = 0; k < launch.tensor_count; k++) {
        auto [start, size, element] = launch.tensors[k];
        int shift = __builtin_ctzll(element);
        global.regions.push_back({start, size, (u8*)start, shift, cells(size >> shift)});
    }
    std::vector<Warp> warps(launch.warp_count);
    for (Warp& warp : warps) {
        warp.registers.resize(launch.register_count);
        warp.global = &global;
        warp.shared = &shared;
    }
    for (u32 y = 0; y < launch.grid_y; y++)
        for (u32 x = 0; x < launch.grid_x; x++) {
            std::vector<u8> bytes(launch.shared_bytes, 0xff);  // It reads as NaN until written.
            shared.regions = {{0, bytes.size(), bytes.data(), 0, cells(bytes.size())}};
            run_program(launch, warps, x, y);
        }
}
