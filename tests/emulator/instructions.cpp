// What each PTX instruction does. To add one, add a line to the table that it belongs to.
//
// Approximate instructions, such as sqrt.approx, are computed to full precision.
#include <cmath>
#include <cstdio>
#include <limits>
#include <map>
#include <type_traits>

#include "machine.h"

std::map<std::string, Operation> operations;

template <class T> T from_bits(u64 bits) {
    if constexpr (std::is_same_v<T, float>) return __builtin_bit_cast(float, u32(bits));
    else if constexpr (std::is_same_v<T, double>) return __builtin_bit_cast(double, bits);
    else if constexpr (std::is_same_v<T, bool>) return bits & 1;
    else return T(bits);
}

template <class T> u64 to_bits(T value) {
    if constexpr (std::is_same_v<T, float>) return __builtin_bit_cast(u32, value);
    else if constexpr (std::is_same_v<T, double>) return __builtin_bit_cast(u64, value);
    else return u64(value);
}

// Defines an instruction from what it does in one lane: `act(warp, instruction, lane)`.
template <class Act> void define(const std::string& name, Act, Kind kind = PLAIN) {
    operations[name] = {kind, [](Warp& warp, const Instruction& instruction, u32 lanes) {
        for (; lanes; lanes &= lanes - 1) Act{}(warp, instruction, __builtin_ctz(lanes));
    }};
}

// Defines one that computes its first operand from the next three, of the types A, B and C.
template <class Out, class A = Out, class B = A, class C = B, class Formula>
void formula(const std::string& name, Formula) {
    operations[name] = {PLAIN, [](Warp& warp, const Instruction& instruction, u32 lanes) {
        u64 *out = warp.operand(instruction, 0), *a = warp.operand(instruction, 1);
        u64 *b = warp.operand(instruction, 2), *c = warp.operand(instruction, 3);
        for (int k = 0; k < LANES; k++)
            if (lanes == ALL_LANES || lanes >> k & 1)
                out[k] = to_bits(Out(
                    Formula{}(from_bits<A>(a[k]), from_bits<B>(b[k]), from_bits<C>(c[k]))));
    }};
}
#define OF(expression) [](auto a, auto b, auto c) { return expression; }

template <class T> void for_all_types(const std::string& t) {
    formula<T, T, T, bool>("selp" + t, OF(c ? a : b));
    formula<bool, T>("setp.eq" + t, OF(a == b));
    formula<bool, T>("setp.ne" + t, OF(a < b || a > b));
    formula<bool, T>("setp.lt" + t, OF(a < b));
    formula<bool, T>("setp.le" + t, OF(a <= b));
    formula<bool, T>("setp.gt" + t, OF(a > b));
    formula<bool, T>("setp.ge" + t, OF(a >= b));
    formula<T>("add" + t, OF(a + b));
    formula<T>("sub" + t, OF(a - b));
    formula<T>("neg" + t, OF(-a));
}

template <class T> void for_floats(const std::string& t) {
    for_all_types<T>(t);
    formula<T>("mul" + t, OF(a * b));
    formula<T>("div" + t, OF(a / b));
    formula<T>("fma" + t, OF(std::fma(a, b, c)));
    formula<T>("min" + t, OF(a < b || b != b ? a : b));  // NaN loses to any number.
    formula<T>("max" + t, OF(a > b || b != b ? a : b));
    formula<T>("abs" + t, OF(std::fabs(a)));
    formula<T>("rcp" + t, OF(1 / a));
    formula<T>("sqrt" + t, OF(std::sqrt(a)));
    formula<T>("ex2" + t, OF(std::exp2(a)));
    formula<T>("lg2" + t, OF(std::log2(a)));
    formula<bool, T>("setp.equ" + t, OF(!(a < b || a > b)));  // These hold for NaN too.
    formula<bool, T>("setp.neu" + t, OF(a != b));
    formula<bool, T>("setp.ltu" + t, OF(!(a >= b)));
    formula<bool, T>("setp.leu" + t, OF(!(a > b)));
    formula<bool, T>("setp.gtu" + t, OF(!(a <= b)));
    formula<bool, T>("setp.geu" + t, OF(!(a < b)));
    formula<bool, T>("setp.nan" + t, OF(a != a || b != b));
    formula<bool, T>("setp.num" + t, OF(a == a && b == b));
    formula<T, s32>("cvt" + t + ".s32", OF(a));
    formula<T, u32>("cvt" + t + ".u32", OF(a));
    formula<T, u16>("cvt" + t + ".u16", OF(a));
    formula<T, s16>("cvt" + t + ".s16", OF(a));
    formula<T, float>("cvt" + t + ".f32", OF(a));
    formula<T, double>("cvt" + t + ".f64", OF(a));
}

template <class T> void for_integers(const std::string& t) {
    constexpr u32 bits = 8 * sizeof(T);
    for_all_types<T>(t);
    formula<T>("mul.lo" + t, OF(u64(a) * u64(b)));
    formula<T>("mad.lo" + t, OF(u64(a) * u64(b) + u64(c)));
    formula<T>("mul.hi" + t, OF(__int128(a) * b >> bits));
    formula<s64, T>("mul.wide" + t, OF(u64(a) * u64(b)));
    formula<s64, T, T, s64>("mad.wide" + t, OF(u64(a) * u64(b) + u64(c)));
    formula<T>("div" + t, OF(b ? a / b : -1));
    formula<T>("rem" + t, OF(b ? a % b : -1));
    formula<T>("min" + t, OF(std::min(a, b)));
    formula<T>("max" + t, OF(std::max(a, b)));
    formula<T>("and" + t, OF(a & b));
    formula<T>("or" + t, OF(a | b));
    formula<T>("xor" + t, OF(a ^ b));
    formula<T>("not" + t, OF(~a));
    formula<T, T, u32>("shl" + t, OF(b < bits ? u64(a) << b : 0));
    formula<T, T, u32>("shr" + t, OF(b < bits ? a >> b : a >> (bits - 1) >> 1));
    formula<T, T, u32>("bfe" + t, OF(T(u64(a) << (bits - b - c)) >> (bits - c)));
    for (std::string to : {"cvt.s16", "cvt.u16", "cvt.s32", "cvt.u32", "cvt.s64", "cvt.u64"})
        formula<s64, T>(to + t, OF(a));  // Whoever reads the register drops its upper bits.
}

template <class T> void for_memory(const std::string& t) {
    using I = const Instruction&;
    define("ld.global" + t, [](Warp& w, I i, int k) {
        u64 address = w.operand(i, 1)[k] + i.offset;
        w.operand(i, 0)[k] = w.global->load<T>(address, i.alignment, w.access(k));
    });
    define("ld.shared" + t, [](Warp& w, I i, int k) {
        u32 address = w.operand(i, 1)[k] + i.offset;
        w.operand(i, 0)[k] = w.shared->load<T>(address, i.alignment, w.access(k));
    });
    define("st.global" + t, [](Warp& w, I i, int k) {
        u64 address = w.operand(i, 1)[k] + i.offset;
        w.global->store<T>(address, i.alignment, w.access(k), w.operand(i, 0)[k]);
    });
    define("st.shared" + t, [](Warp& w, I i, int k) {
        u32 address = w.operand(i, 1)[k] + i.offset;
        w.shared->store<T>(address, i.alignment, w.access(k), w.operand(i, 0)[k]);
    });
    define("part" + t, [](Warp& w, I i, int k) {
        w.operand(i, 0)[k] = T(w.operand(i, 1)[k] >> i.offset);
    });
}

template <class T> void atomic_add(const std::string& t) {
    define("atom.global.add" + t, [](Warp& w, const Instruction& i, int k) {
        T amount = from_bits<T>(w.operand(i, 2)[k]);
        w.operand(i, 0)[k] = to_bits(w.global->add(w.operand(i, 1)[k] + i.offset, w.access(k), amount));
    });
}

// Defines an instruction in which each lane gets `get(the second operand of all lanes, ...)`.
template <class Get> void exchange(const std::string& name, Get) {
    operations[name] = {WHOLE_WARP, [](Warp& warp, const Instruction& instruction, u32) {
        Register given = warp.registers[instruction.operands[1]];
        for (u32 k = 0; k < LANES; k++)
            warp.operand(instruction, 0)[k] = Get{}(given.lanes, k, u32(warp.operand(instruction, 2)[k]));
    }};
}

template <class T, class Combine> void reduction(const std::string& name, Combine) {
    operations[name] = {WHOLE_WARP, [](Warp& warp, const Instruction& instruction, u32) {
        u64* given = warp.operand(instruction, 1);
        T total = given[0];
        for (int k = 1; k < LANES; k++) total = Combine{}(total, T(given[k]), 0);
        std::fill_n(warp.operand(instruction, 0), LANES, u32(total));
    }};
}

// In ldmatrix and stmatrix, eight lanes give the addresses of a matrix's rows of 16 bytes, and
// each lane moves four of those bytes.
u32 place_in_matrix(Warp& warp, const Instruction& i, int lane) {
    return warp.operand(i, 1)[8 * warp.operand(i, 2)[lane] + lane / 4] + i.offset + 4 * (lane % 4);
}

void for_whole_warps() {
    using I = const Instruction&;
    exchange("shfl.bfly.b32", OF(a[(b ^ c) % LANES]));
    exchange("shfl.idx.b32", OF(a[c % LANES]));
    exchange("shfl.up.b32", OF(a[b < c ? b : b - c]));
    reduction<s32>("redux.add.s32", OF(a + b));
    reduction<s32>("redux.min.s32", OF(std::min(a, b)));
    reduction<s32>("redux.max.s32", OF(std::max(a, b)));
    reduction<u32>("redux.min.u32", OF(std::min(a, b)));
    reduction<u32>("redux.max.u32", OF(std::max(a, b)));
    reduction<u32>("redux.or.b32", OF(a | b));
    define("bar.warp", [](Warp& w, I, int k) { w.now.warp_barriers += k == 0; }, WHOLE_WARP);
    define("ldmatrix", [](Warp& w, I i, int k) {
        w.operand(i, 0)[k] = w.shared->load<u32>(place_in_matrix(w, i, k), 4, w.access(k));
    }, WHOLE_WARP);
    define("stmatrix", [](Warp& w, I i, int k) {
        w.shared->store<u32>(place_in_matrix(w, i, k), 4, w.access(k), w.operand(i, 0)[k]);
    }, WHOLE_WARP);
}

// Each four bits of `selector` pick one byte of a or b. The highest asks for that byte's sign.
u32 permuted_bytes(u32 a, u32 b, u32 selector) {
    u32 result = 0;
    for (int k = 0; k < 4; k++, selector >>= 4) {
        s8 byte = (u64(b) << 32 | a) >> 8 * (selector & 7);
        result |= u32(u8(selector & 8 ? byte >> 7 : byte)) << 8 * k;
    }
    return result;
}

void define_all() {
    for_floats<float>(".f32");
    for_floats<double>(".f64");
    for_integers<s16>(".s16");
    for_integers<s32>(".s32");
    for_integers<s64>(".s64");
    for (const char* t : {".u16", ".b16"}) for_integers<u16>(t);
    for (const char* t : {".u32", ".b32"}) for_integers<u32>(t);
    for (const char* t : {".u64", ".b64"}) for_integers<u64>(t);
    for_memory<u8>(".b8");
    for_memory<u16>(".b16");
    for_memory<u32>(".b32");
    for_memory<u64>(".b64");
    for_memory<s8>(".s8");
    for_memory<s32>(".s32");
    atomic_add<float>(".f32");
    atomic_add<double>(".f64");
    formula<bool>("and.pred", OF(a && b));
    formula<bool>("or.pred", OF(a || b));
    formula<bool>("xor.pred", OF(a != b));
    formula<bool>("not.pred", OF(!a));
    formula<u64>("mov.b64", OF(a));
    formula<u32, u16>("join.b16", OF(a | u32(b) << 16));
    formula<u64, u32>("join.b32", OF(a | u64(b) << 32));
    formula<u32>("prmt.b32", OF(permuted_bytes(a, b, c)));
    for_whole_warps();
    operations["bra"] = {BRANCH};
    operations["ret"] = {EXIT};
    operations["bar"] = {BARRIER};
}

// Returns null for an instruction that is not defined.
extern "C" const Operation* find_operation(const char* name) {
    if (operations.empty()) define_all();
    auto found = operations.find(name);
    return found == operations.end() ? nullptr : &found->second;
}

// Returns whether the kernel ran without a fault.
extern "C" bool run(Launch* launch) {
    try {
        run_grid(*launch);
        return true;
    } catch (const std::runtime_error& fault) {
        snprintf(launch->message, sizeof launch->message, "%s", fault.what());
        return false;
    }
}
