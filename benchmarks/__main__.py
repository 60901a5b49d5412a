"""Prints the figures of docs/benchmarks.md, or the named parts of them."""

import argparse
import os
import platform
import re
from pathlib import Path

# Each part, and the option that gives its input, if it needs one.
PARTS = {
    "adjoint_peer": None,
    "own_forms": None,
    "heat_control": None,
    "nlp_peers": None,
    "costs": None,
    "unstructured": None,
    "scaling": None,
    "bandwidth": None,
    "seeds": None,
    "jax_peer": "town",
    "town": "town",
    "city": "city",
    "robust": "town",
    "calibration": None,
    "effective_size": None,
    "replanning": None,
    "cairns": "cairns",
}
_WITHOUT_AVX512 = {
    "WOLBFEM_CFLAGS": "-march=haswell",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "OPENBLAS_CORETYPE": "Haswell",
}


def processor() -> str:
    listing = Path("/proc/cpuinfo").read_text("utf-8") if Path("/proc/cpuinfo").exists() else ""
    facts = dict(re.findall(r"^(model name|cpu family|model|flags)\s*: (.*)$", listing, re.MULTILINE))
    if "model name" not in facts:
        return platform.processor() or platform.machine()
    widest = next((name for name in ("avx512f", "avx2") if name in facts["flags"].split()), "sse2")
    return f"{facts['model name']} (family {facts['cpu family']}, model {facts['model']}), which has {widest}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--town", type=Path, help="a GIS file of a town of about 30 km²")
    parser.add_argument("--city", type=Path, help="a GIS file of a city of about 130 km²")
    parser.add_argument("--cairns", type=Path, help="the folder of the tables of releases and traps in Cairns")
    parser.add_argument("--without-avx512", action="store_true", help="hold both sides to AVX2")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}")
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    os.environ |= _WITHOUT_AVX512 if options.without_avx512 else {}

    from benchmarks.common import launched  # only now, since libraries read those variables as they load

    print(f"{processor()}{', held to AVX2' if options.without_avx512 else ''}\n")
    print("| work | result | behind it |\n|---|---|---|", flush=True)
    for part in options.parts or PARTS:
        needed = PARTS[part]
        if needed and not getattr(options, needed):
            print(f"| {part} | not run | it needs --{needed} |", flush=True)
            continue
        inputs = [str(getattr(options, needed).resolve())] if needed else []
        call = f"import benchmarks.common as c, benchmarks.{part} as m; c.print_rows(m.rows(*{inputs!r}))"
        launched(["-c", call], is_shown=True)


if __name__ == "__main__":
    main()
