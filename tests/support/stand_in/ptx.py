"""Translates the PTX that NVRTC writes to C. Every register is a 64-bit word."""

import functools
import re

from .flow import parsed, stretches

BINARY = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "div": "/",
    "rem": "%",
    "and": "&",
    "or": "|",
    "xor": "^",
}
TESTS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
TESTS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
OF_FLOATS = {
    "fma": "fma({a}, {b}, {c})", "mad": "fma({a}, {b}, {c})", "min": "fmin({a}, {b})",
    "max": "fmax({a}, {b})", "abs": "fabs({a})", "neg": "-{a}", "sqrt": "sqrt({a})",
    "rsqrt": "1 / sqrt({a})", "rcp": "1 / {a}", "ex2": "exp2({a})", "lg2": "log2({a})",
    "sin": "sin({a})", "cos": "cos({a})", "tanh": "tanh({a})", "copysign": "copysign({b}, {a})",
}  # fmt: skip
OF_INTEGERS = {
    "min": "{a} < {b} ? {a} : {b}", "max": "{a} > {b} ? {a} : {b}", "abs": "{a} < 0 ? -{a} : {a}",
    "neg": "-{a}", "not": "~{a}", "popc": "__builtin_popcountll({a})",
    "clz": "{a} ? __builtin_clzll({a}) - 64 + {bits} : {bits}",
    "bfind": "{a} ? 63 - __builtin_clzll({a}) : -1",
    "div": "{b} ? {a} / {b} : -1", "rem": "{b} ? {a} % {b} : -1",
    "shl": "(u32){rb} < {bits} ? (u64){a} << (u32){rb} : 0",
    "shr": "(u32){rb} < {bits} ? {a} >> (u32){rb} : {a} < 0 ? -1 : 0",
    "prmt": "permuted((u64){b} << 32 | {a}, {c})",
    "bfe": "(u8){c} ? ({t})({a} >> (u8){b} << ({bits} - (u8){c})) >> ({bits} - (u8){c}) : 0",
    "bfi": "({b} & ~(~(~0ull << {d}) << {c})) | ({a} & ~(~0ull << {d})) << {c}",
}  # fmt: skip
ATOMICS = {"add": "old + {b}", "max": "old > {b} ? old : {b}", "min": "old < {b} ? old : {b}"}
ATOMICS |= {"exch": "{b}", "cas": "old == {b} ? {c} : old", "or": "old | {b}", "and": "old & {b}"}
SHUFFLES = {
    "bfly": "lane ^ {b}",
    "down": "lane + {b}",
    "up": "lane - {b}",
    "idx": "(lane & segment) | ({b} & 31 & ~segment)",
}
ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
TYPE = re.compile(r"pred|b?f(16|32|64)|[usb](8|16|32|64)")
VARIABLE = re.compile(
    r"\.(param|local|shared|global|const)\s+(?:\.align \d+ )?\.(\w+)(?: \.\w+)*(?: \d+)?"
    r"\s+([\w$]+)(?:\[(\d*)\])?(?:\s*=\s*(.*))?",
    re.S,
)
DEFINITION = re.compile(
    r"\.(entry|func)\s+(\([^)]*\))?\s*(\w+)\s*(\([^)]*\))?\s*(?:\.noreturn\s*)?"
    r"(;|\{.*?^\}$(?=\s*(?:\Z|\.(?:visible|func|entry|weak|global|const|extern))))"
    r"|^[^\n;]*\.(?:global|const|shared) [^;]*;",
    re.S | re.M,
)


def definitions_of(ptx, kernel):
    """Return the definitions that one kernel needs. Equal kernels of two modules get equal ones."""
    found = _definitions(ptx)
    code = [one[0] for one in found if one[1] == "func" or one[3] == kernel]
    words = set(re.findall(r"\w+", "".join(code)))
    variables = [one[0] for one in found if not one[1]]
    used = [text for text in variables if ".shared" in text or VARIABLE.search(text)[3] in words]
    return used + code


@functools.lru_cache(4)
def _definitions(ptx):
    ptx = re.sub(
        r"//.*|^\s*\.(version|target|address_size|pragma|loc|file|maxntid|minnctapersm)\b.*",
        "",
        ptx,
        flags=re.M,
    )
    return list(DEFINITION.finditer(ptx.replace("$", "S_")))


def translate(definitions):
    module = Module(any(re.search(r"\b(bar|barrier|shfl|vote)\.", text) for text in definitions))
    for text in definitions:
        found = DEFINITION.match(text)
        if found[1]:
            module.add_function(*found.groups())
        else:
            module.lines.append(module.declared(text[:-1]))
    return '#include "machine.h"\n' + "\n".join(module.lines)


class Module:
    def __init__(self, has_barriers):
        self.lines = []
        self.has_barriers = has_barriers
        self.shared = 0

    def declared(self, text):
        space, kind, name, count, value = VARIABLE.search(text).groups()
        size = bits(kind) // 8 * int(count or 1)
        if space == "shared":
            start = 1 << 16 if count == "" else self.shared
            self.shared += 0 if count == "" else -(-size // 16) * 16
            return f"\n#undef {name}\n#define {name} (machine.shared + {start})\n"
        storage = "static " if space in ("global", "const") else ""
        items = value and ", ".join(map(literal, value.strip("{} ").split(",")))
        start = f" = {{{items}}}" if value and "generic" not in value else ""
        return f"{storage}b{bits(kind)} {name}[{count or 1}] __attribute__((aligned(16))){start};"

    def add_function(self, kind, result, name, parameters, body):
        names = [
            found[3]
            for part in f"{result or ''},{parameters or ''}".split(",")
            if (found := VARIABLE.search(part))
        ]
        if kind == "entry":
            self.lines.append(f"void {name}(void** arguments) {{")
            self.lines += [f"void* {own} = arguments[{at}];" for at, own in enumerate(names)]
        else:
            self.lines.append(
                f"static void f_{name}({', '.join(f'void* {own}' for own in names)}) {{"
            )
            if body == ";":  # Declared here, and defined below or by the driver.
                self.lines[-1] = self.lines[-1][:-2] + (
                    " { abort(); }" if name in ("__assertfail", "vprintf") else ";"
                )
                return
        self.lines.append("u64 carry;")
        tokens = re.findall(r"\w+:(?!:)|[{}]|[^\s{}][^;]*;", body)
        starts = stretches(tokens)
        function = len(self.lines)
        first = function + (1 << 30) * (kind == "entry")  # Lanes in a call go before the others.
        for at, token in enumerate(tokens):
            if token.endswith(":"):
                self.lines.append(f"{token};")
            if own := starts.get(at):
                figures = function, first + own.order, first + own.latch, *own.costs()
                self.lines.append(f"ENTER{figures}")
            if not token.endswith(":"):
                self.lines.append(token if token in "{}" else self.statement(token[:-1]))
        self.lines.append("}")
        if kind == "entry":
            self.lines.append(f"int {name}_needs[] = {{{int(self.has_barriers)}, {self.shared}}};")

    def statement(self, text):
        if text.startswith(".reg"):
            names = []
            for name, count in re.findall(
                r"([%\w]+)(?:<(\d+)>)?",
                text.split(None, 2)[2] if " ." in text or "\t." in text else text.split(None, 1)[1],
            ):
                names += [f"{name}{at}" for at in range(int(count))] if count else [name]
            return f"u64 {', '.join(name.replace('%', 'r_') for name in names)};"
        if text.startswith("."):
            return self.declared(text)
        guard, (name, *options), operands = parsed(text)
        code = instruction(name, options, operands)
        return f"if ({word(guard)}) {{ {code}; }}" if guard else f"{{ {code}; }}"


def bits(kind):
    return 8 if kind == "pred" else int(kind.lstrip("bfsu"))


def literal(text):
    text = text.strip()
    return (
        f"0x{text[2:]}ull"
        if text[:2] in ("0f", "0d", "0F", "0D")
        else text.removesuffix("U") + "ull"
    )


def word(operand):
    operand = operand.strip()
    if special := re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", operand):
        return f"(u64)machine.{special[1]}[{'xyz'.index(special[2])}]"
    if operand in ("%laneid", "WARP_SZ"):
        return "(machine.thread % 32)" if operand == "%laneid" else "32"
    return (
        f"({literal(operand)})"
        if re.match(r"-?\d", operand)
        else f"(u64){operand.replace('%', 'r_').replace('!', '!(u64)')}"
    )


def read(operand, kind, flush=False):
    if kind == "bf16":
        return f"CAST(f32, u32, {word(operand)} << 16)"
    if kind[0] != "f":
        return f"(({kind}){word(operand)})" if kind != "pred" else f"({word(operand)} != 0)"
    value = f"CAST({kind}, u{bits(kind)}, {word(operand)})"
    return f"FLUSHED({value})" if flush and kind == "f32" else value


def write(operand, kind, value, flush=False):
    if kind[0] == "f":
        value = (
            f"CAST(u{bits(kind)}, {kind}, {'FLUSHED' if flush and kind == 'f32' else ''}({value}))"
        )
    name = operand.strip().replace("%", "r_")
    if name == "_":
        return ""
    return f"{name} = {value}" if kind[0] == "f" else f"{name} = ({kind})({value})"


def address(operand, options):
    base, _, offset = operand.strip("[]").partition("+")
    # A shared address may be held in 32 bits, which only its distance from the start survives.
    place = f"{word(base)} + {offset or 0}"
    return (
        f"((u64)machine.shared + (u32)({place} - (u64)machine.shared))"
        if "shared" in options
        else f"({place})"
    )


def instruction(name, options, operands):
    kinds = [option for option in options if TYPE.fullmatch(option)]
    kind = kinds[-1] if kinds else None
    flush = "ftz" in options
    if name in ("ld", "st", "atom", "red"):
        return memory(name, options, kind, operands)
    if name in ("bra", "ret", "exit", "trap", "membar", "fence"):
        return {
            "bra": f"goto {''.join(operands)}",
            "trap": "abort()",
            "membar": "",
            "fence": "",
        }.get(name, "return")
    if name in ("bar", "barrier") and "or" in options:
        return write(operands[0], "pred", f"stand_in_barrier({word(operands[-1])} != 0)")
    if name in ("bar", "barrier"):
        return (
            f"stand_in_exchange({word(operands[0])}, 0)"
            if "warp" in options
            else "stand_in_barrier(0)"
        )
    if name == "call":
        (function,) = (part for part in operands if part[0] != "(")
        given = (own for part in operands if part[0] == "(" for own in re.findall(r"\w+", part))
        return f"f_{function}({', '.join(given)})"
    out, *given = operands
    if name == "cvta":
        return write(out, "u64", address(given[0], options if "to" not in options else ()))
    if name == "mov":
        return move(out, given[0], kind)
    if name == "cvt":
        return converted(out, given[0], options, *kinds)
    a, b, c, d = [*(read(part, kind, flush) for part in given), *[None] * 4][:4]
    values = {
        "a": a,
        "b": b,
        "c": c,
        "d": d,
        "t": kind,
        "bits": bits(kind),
        "rb": b and word(given[1]),
    }
    if name == "setp":
        test = options[0]
        unordered = f"({a} != {a} || {b} != {b})"
        value = {"nan": unordered, "num": f"!{unordered}"}.get(test) or f"{a} {TESTS[test[:2]]} {b}"
        if "f" in kind and test[2:] == "u":
            value = f"{unordered} || {value}"
        elif "f" in kind and test == "ne":
            value = f"!{unordered} && {value}"
        return write(out, "pred", value)
    if name == "testp":
        return write(
            out,
            "pred",
            {"finite": f"isfinite({a})", "infinite": f"!!isinf({a})", "notanumber": f"{a} != {a}"}[
                options[0]
            ],
        )
    if name == "selp":
        return write(
            out, f"b{bits(kind)}", f"{word(given[2])} ? {word(given[0])} : {word(given[1])}"
        )
    if name == "shfl":
        target, _, flag = out.partition("|")
        inside = "from >= (s32)limit" if "up" in options else "from <= (s32)limit"
        return (
            f"s32 lane = machine.thread % 32; u32 segment = {c} >> 8;"
            f"u32 limit = (lane & segment) | ({c} & 31 & ~segment);"
            f"s32 from = {SHUFFLES[options[1]].format(b=b)}; pred inside = {inside};"
            f"{write(target, 'b32', f'stand_in_exchange({d}, {a})[inside ? from : lane]')};"
            f"{write(flag or '_', 'pred', 'inside')}"
        )
    if name == "vote":
        value = f"ballot({word(given[1])}, {word(given[0])} != 0)"
        return write(
            out,
            kind,
            {
                "ballot": value,
                "any": f"{value} != 0",
                "all": f"!ballot({word(given[1])}, !{word(given[0])})",
            }[options[1]],
        )
    if kind[0] == "f":
        value = f"{a} {BINARY[name]} {b}" if name in BINARY else OF_FLOATS[name].format(**values)
        if name == "fma" and kind == "f32":
            overshot, back = ("r > v", "-INFINITY") if "rm" in options else ("fabs(r) > fabs(v)", 0)
            directed = (
                f"({{ f64 v = {value}; f32 r = v; {overshot} ? nextafterf(r, {back}) : r; }})"
            )
            value = f"fmaf({a}, {b}, {c})" if "rn" in options else directed
        return write(out, kind, value, flush)
    return integer(name, options, kind, out, given, values)


def integer(name, options, kind, out, given, values):
    a, b, c, size = (values[key] for key in ("a", "b", "c", "bits"))
    if name == "shf":
        amount = f"({c} < 32 ? {c} : 32)" if "clamp" in options else f"({c} & 31)"
        return write(
            out,
            kind,
            f"((u64){b} << 32 | {a}) "
            + (f"<< {amount} >> 32" if "l" in options else f">> {amount}"),
        )
    if name == "not" and kind == "pred":
        return write(out, kind, f"!{a}")
    base = name.removesuffix("c")
    if base in ("mul", "mad", "add", "sub"):
        value = f"(__int128){a} {BINARY.get(base, '*')} {b}"
        if "wide" in options:
            kind = f"{kind[0]}{2 * size}"
        if base in ("mul", "mad"):
            value = f"(__int128)({kind})({value} >> {size if 'hi' in options else 0})"
            value += f" + {read(given[2], kind)}" if base == "mad" else ""
        if name != base or "cc" in options:
            value = re.sub(r"\(s(32|64)\)", r"(u\1)", value)
            value += f" {'-' if base == 'sub' else '+'} carry" if name != base else ""
            carry = f"carry = v >> {size} & 1;" if "cc" in options else ""
            return f"__int128 v = {value}; {carry} {write(out, kind, 'v')}"
        return write(out, kind, value)
    value = OF_INTEGERS[name].format(**values) if name in OF_INTEGERS else f"{a} {BINARY[name]} {b}"
    return write(out, "u32" if name in ("popc", "clz", "bfind") else kind, value)


def move(out, source, kind):
    outs = out.strip("{}").split(",")
    sources = source.strip("{}").split(",")
    size = bits(kind) // max(len(outs), len(sources))
    if kind == "pred":
        return write(out, kind, read(source, kind))
    whole = " | ".join(
        f"(u64)(u{size * len(outs)}){word(part)} << {at * size}" for at, part in enumerate(sources)
    )
    return f"u64 whole = {whole}; " + "; ".join(
        write(part, f"u{size * len(sources)}", f"whole >> {at * size}")
        for at, part in enumerate(outs)
    )


def converted(out, source, options, kind, origin):
    value = read(source, origin, "ftz" in options)
    for option in set(options) & set(ROUNDINGS):
        value = f"{ROUNDINGS[option]}({value})"
    if kind[0] in "su" and origin[0] not in "su":  # It saturates, and NaN gives zero.
        low, high = (
            (-(2 ** (bits(kind) - 1)), 2 ** (bits(kind) - 1) - 1)
            if kind[0] == "s"
            else (0, 2 ** bits(kind) - 1)
        )
        ends = f"v <= {low}.0 ? (u64){low % 2**64}ull : v >= {high}.0 ? {high}ull"
        value = f"({{ f64 v = {value}; v != v ? 0 : {ends} : (u64)({kind})v; }})"
    elif "sat" in options:
        value = f"fmin(fmax({value}, 0), 1)"
    return write(out, kind, value, "ftz" in options)


def memory(name, options, kind, operands):
    place = operands[0 if name in ("st", "red") else 1]
    size = bits(kind) // 8
    raw = kind if kind[0] == "s" else f"u{bits(kind)}"
    parts = operands[name == "st"].strip("{}").split(",")
    how = {"ld": "READ", "st": "WRITE"}.get(name, "ATOMIC")
    access = "watched_at" if name == "ld" and "shared" not in options else "at"
    pointer = f"{access}({address(place, options)}, {size * len(parts)}, {how})"
    if {"param", "local", "const"} & set(options):
        pointer = f"(void*){address(place, options)}"
    if name == "ld":
        return f"{raw}* p = {pointer}; " + "; ".join(
            write(part, raw, f"p[{at}]") for at, part in enumerate(parts)
        )
    if name == "st":
        return f"{raw}* p = {pointer}; " + "; ".join(
            f"p[{at}] = {word(part)}" for at, part in enumerate(parts)
        )
    b, c = [*(read(part, kind) for part in operands[1 + (name == "atom") :]), None][:2]
    (operation,) = set(options) & set(ATOMICS)
    result = write(operands[0], kind, "old") if name == "atom" else ""
    return f"{kind}* p = {pointer}, old = *p; *p = {ATOMICS[operation].format(b=b, c=c)}; {result}"
