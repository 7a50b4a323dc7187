"""Cuts a PTX function into stretches without a branch, and says what each costs a warp."""

import graphlib
import re
from dataclasses import dataclass, field

from scipy.sparse import csgraph, lil_array

# Clocks until a result can be used. docs/gpu-estimates.md gives the sources.
ARITHMETIC = 4
SHARED = 30
GLOBAL = 600
FREE = ("mov", "cvta", "ret")  # The assembler folds them away, and kernels' parameters too.
# What the assembler makes of an operation that the hardware lacks, for 32 and 64 bits.
EXPANDED = {"div": (20, 80), "rem": (20, 80), "sqrt": (8, 30), "rcp": (8, 20)}
EITHER_UNIT = ("add", "sub", "shl", "mul", "mad")  # The floating-point unit takes these too.
REGISTER = re.compile(r"%\w+")


@dataclass
class Stretch:
    statements: list = field(default_factory=list)
    label: str | None = None
    # Of a warp's lanes, those at the lowest order go first. That is how they meet again.
    order: int = 0
    latch: int = 0  # The order of a lane that has come round a loop to here.

    def costs(self):
        """Return instructions: all, integer ones and double ones; and the clocks that they take."""
        issued = integer = doubles = 0
        ready = {}
        statements = list(map(parsed, self.statements))
        is_loop = bool(statements) and statements[-1][2][:1] == [self.label]
        for guard, (name, *options), operands in statements:
            count, unit, latency = _cost(name, options)
            issued += count
            integer += count * (unit == "integer")
            doubles += count * (unit == "double")
            writes = name not in ("st", "red", "bra", "bar", "call") and operands
            needed = REGISTER.findall(" ".join([guard or "", *operands[bool(writes) :]]))
            # For sm_90 the assembler gives a tight loop's look-ups one register, so they queue.
            queue = ["look-up"] * (is_loop and name == "ld" and "shared" in options)
            done = max((ready.get(own, 0) for own in needed + queue), default=0) + latency
            ready |= dict.fromkeys(queue, done)
            ready |= dict.fromkeys(REGISTER.findall(operands[0]) if writes else (), done)
        return issued, integer, doubles, max([2 * issued, *ready.values()])


def parsed(statement):
    guard, opcode, rest = re.fullmatch(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*)", statement, re.S).groups()
    return guard, opcode.split("."), re.findall(r"\{[^}]*\}|\([^)]*\)|[^,\s]+", rest)


def _cost(name, options):
    kind = options[-1] if options else ""
    if name in FREE or "param" in options:
        return 0, None, 0
    if name in ("ld", "st", "atom", "red", "shfl"):
        return 1, None, SHARED if name == "shfl" or {"shared", "local"} & set(options) else GLOBAL
    if name in ("bra", "bar", "call"):
        return 1, None, ARITHMETIC
    if name == "cvt" and not any(option[0] == "f" for option in options):
        return (0, None, 0) if kind in ("u32", "u64") else (1, "integer", ARITHMETIC)
    is_wide = kind.endswith("64")
    count = EXPANDED.get(name, (1, 1 if kind == "f64" else 2))[is_wide]
    if name in ("mul", "mad", "min", "max") and is_wide and kind != "f64":
        count = 4
    is_shared_out = kind == "f32" or name in EITHER_UNIT
    return (
        count,
        "double" if kind == "f64" else None if is_shared_out else "integer",
        ARITHMETIC * count,
    )


def stretches(tokens):
    """Return the stretch that begins at each position among a function's tokens."""
    found = {}
    own = None
    for at, token in enumerate(tokens):
        if token.endswith(":") or (own is None and _is_instruction(token)):
            own = found[at] = Stretch(label=token[:-1] if token.endswith(":") else None)
        if _is_instruction(token):
            own.statements.append(token[:-1])
            own = None if parsed(token[:-1])[1][0] in ("bra", "bar", "ret") else own
    _put_in_order(list(found.values()))
    return found


def _is_instruction(token):
    return token.endswith(";") and not token.startswith(".")


def _put_in_order(parts):
    """Each loop's stretches come together, before all that follows the loop."""
    places = {part.label: at for at, part in enumerate(parts)}
    edges = lil_array((len(parts), len(parts)), dtype=bool)
    for at, part in enumerate(parts):
        guard, (name, *_), operands = parsed((part.statements or ["mov"])[-1])
        if name == "bra":
            edges[at, places[operands[0]]] = True
        if (guard or name not in ("bra", "ret")) and at + 1 < len(parts):
            edges[at, at + 1] = True
    edges = edges.tocsr()
    numbers = iter(range(1 << 30))

    def arrange(members):
        inner = edges[members][:, members]
        loops = csgraph.connected_components(inner, connection="strong")[1].tolist()
        sorter = graphlib.TopologicalSorter(dict.fromkeys(loops, ()))
        for start, end in zip(*inner.nonzero(), strict=True):
            if loops[start] != loops[end]:
                sorter.add(loops[end], loops[start])
        for loop in sorter.static_order():
            body = [at for at, own in zip(members, loops, strict=True) if own == loop]
            entered = (at for at in body if set(edges[:, [at]].nonzero()[0]) - set(body))
            head = next(entered, body[0]) if len(body) > 1 else body[0]
            parts[head].order = next(numbers)
            if len(body) > 1:
                arrange([at for at in body if at != head])
            parts[head].latch = next(numbers)

    arrange(list(range(len(parts))))
