"""Instructions a value in the kernel's sweep: ``python -m benchmarks.instructions``.

It needs qemu-user and GCC for both machines. QEMU logs each instruction, and the difference
between a run of five sweeps and one of a single sweep leaves the setting up out.
"""

import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
KERNEL = HERE.parent / "backends/qls_backends/kernels/cpu/cpp"
SIZE = 1 << 15
BUILDS = {
    "AVX2": ("x86_64", ["-mavx2", "-mbmi", "-mbmi2", "-mpopcnt"]),
    "NEON": ("aarch64", ["-Wno-psabi"]),
    "ARM without vectors": ("aarch64", ["-U__ARM_NEON"]),
}


def executed(machine: str, program: Path, *words: int) -> int:
    command = [f"qemu-{machine}", "-cpu", "max", "-singlestep", "-d", "exec,nochain", str(program)]
    with subprocess.Popen([*command, *map(str, words)], stderr=subprocess.PIPE) as run:
        assert run.stderr
        count = sum(line.startswith(b"Trace") for line in run.stderr)
    if run.returncode:
        raise RuntimeError("the sweep lost values")
    return count


def main() -> None:
    print("| Build | float64, 25 brackets | float32, 25 | float64, 99 |")
    for name, (machine, flags) in BUILDS.items():
        with tempfile.TemporaryDirectory() as folder:
            program = Path(folder, "sweep")
            compiler = [f"{machine}-linux-gnu-g++", "-std=c++20", "-O3", "-static", f"-I{KERNEL}"]
            subprocess.run(
                [*compiler, *flags, HERE / "instructions.cpp", "-o", program], check=True
            )
            cells = []
            for bits, brackets in ((64, 25), (32, 25), (64, 99)):
                one, five = (executed(machine, program, bits, n, brackets) for n in (1, 5))
                cells.append(f"{(five - one) / 4 / SIZE:.1f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
