"""Decodes a kernel's PTX into simple instructions whose operands are all registers.

Numbers, parameters and special registers such as `%tid.x` become registers that are filled before
the kernel starts. Vector loads and stores become one instruction for each element.
"""

import re
from typing import NamedTuple

# These modifiers change nothing here: cache hints, memory orders, and how a result is rounded.
_IGNORED = re.compile(
    r"rn|approx|full|ftz|uni|sync|aligned|nc|ca|cg|cs|L[12]::\w+|gpu|cta|relaxed|to|m8n8"
)
_STATEMENT = re.compile(r"(?:@(!?)(\S+)\s+)?(\S+)\s*(.*)")
_OPERAND = re.compile(r"\{[^}]*\}|\[[^]]*\]|[^,\s]+")


class Instruction(NamedTuple):
    name: str  # As in PTX, such as "add.f32".
    operands: list[str]  # The result comes first.
    offset: int = 0  # What is added to an address, or which part of a result is taken.
    alignment: int = 1
    counted: bool = True  # False for all but the first element of a vector.
    guard: str = "1"  # The predicate register that says which threads take part,
    negated: bool = False  # or which do not.
    place: str = ""  # The file and the line in the kernel's source.


def number(operand):
    """The bits of a literal, or None if the operand is not one."""
    if operand.startswith(("0f", "0d")):
        return int(operand[2:], 16)
    if re.match(r"-?\d", operand):
        return int(operand.rstrip("U"), 0) % 2**64
    return 0 if operand == "global_smem" else None


def _elements(operand):
    return [part.strip() for part in operand.strip("{}").split(",")]


def _address(operand):
    base, _, offset = operand.strip("[]").partition("+")
    return base.strip(), int(offset or 0)


def _memory_access(kind, modifiers, operands):
    values, address = operands if kind == "ld" else reversed(operands)
    (base, offset), values, bits = _address(address), _elements(values), int(modifiers[-1][1:])
    if "param" in modifiers:
        return [Instruction("mov.b64", [values[0], "param_" + base.rpartition("_")[2]])]
    space = "shared" if modifiers[0].startswith("shared") else "global"
    name, size = f"{kind}.{space}.{'s' if modifiers[-1][0] == 's' else 'b'}{bits}", bits // 8
    first = Instruction(name, [values[0], base], offset, alignment=size * len(values))
    return [first] + [
        Instruction(name, [value, base], offset + k * size, counted=False)
        for k, value in enumerate(values[1:], 1)
    ]


def _matrix_access(kind, modifiers, operands):
    """ldmatrix and stmatrix move one 8 x 8 matrix for each register."""
    values, address = operands if kind == "ldmatrix" else reversed(operands)
    (base, offset), name = _address(address), kind + ".trans" * ("trans" in modifiers)
    return [
        Instruction(name, [value, base, str(k)], offset, counted=k == 0)
        for k, value in enumerate(_elements(values))
    ]


def _move(bits, target, source):
    """A move may also split a register into parts, or join two."""
    if source.startswith("{"):
        return [Instruction(f"join.b{bits // 2}", [target, *_elements(source)])]
    parts = _elements(target)
    size = bits // len(parts)
    return [
        Instruction(f"part.b{size}", [part, source], k * size, counted=k == 0)
        for k, part in enumerate(parts)
    ]


def _simplified(opcode, operands):
    kind, *modifiers = opcode.split(".")
    modifiers = [modifier for modifier in modifiers if not _IGNORED.fullmatch(modifier)]
    if kind in ("ld", "st"):
        return _memory_access(kind, modifiers, operands)
    if kind in ("ldmatrix", "stmatrix"):
        return _matrix_access(kind, modifiers, operands)
    if kind in ("mov", "cvta"):
        return _move(8 if modifiers[-1] == "pred" else int(modifiers[-1][1:]), *operands)
    name = ".".join([kind, *modifiers])
    if kind == "red":  # An atomic operation whose result goes to a register that nothing reads.
        return _simplified(opcode.replace("red", "atom", 1), ["%unread", *operands])
    if kind == "atom":
        base, offset = _address(operands[1])
        return [Instruction(name, [operands[0], base, operands[2]], offset)]
    return [Instruction(name, operands)]


def decode(ptx):
    """The kernel's instructions, and for each label the index of the instruction that follows."""
    files = dict(re.findall(r'\.file\s+(\d+)\s+"(?:[^"]*/)?([^"]*)"', ptx))
    body = ptx[ptx.index(".entry") :]
    body = body[body.index("{") + 1 : body.index("$L__func_end")]
    instructions, labels, place = [], {}, ""
    for line in re.sub(r"//.*", "", body).splitlines():
        if location := re.match(r"\s*\.loc\s+(\d+)\s+(\d+)", line):
            place = f"{files[location[1]]}:{location[2]}"
        elif label := re.fullmatch(r"\s*([$\w]+):\s*", line):
            labels[label[1]] = len(instructions)
        else:
            statements = [part.strip("\t ").lstrip("{}\t ") for part in line.split(";")]
            for statement in statements:
                if statement and not statement.startswith("."):
                    negated, guard, opcode, rest = _STATEMENT.fullmatch(statement).groups()
                    instructions += [
                        simple._replace(guard=guard or "1", negated=bool(negated), place=place)
                        for simple in _simplified(opcode, _OPERAND.findall(rest))
                    ]
    return instructions, labels
