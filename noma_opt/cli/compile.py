"""`noma-opt compile`: filling the kernel cache ahead."""

from noma_opt.cli.sweep import Quiet
from noma_opt.errors import InputError


def compile(quiet: Quiet = False) -> None:
    """Compile all solvers now, so that no later job waits for that. It takes about a minute, once."""
    from noma_opt.cli.compile_jobs import JOBS
    from noma_opt.compiled import compiling
    from noma_opt.compiled.compilers import choice
    from noma_opt.compiled.folders import writable_root
    from noma_opt.compiled.kernels import policy
    from noma_opt.progress import progress, silenced

    if policy() == "never":
        raise InputError("Compiling is switched off, by NOMA_OPT_COMPILE=never or NUMBA_DISABLE_JIT.")
    if (root := writable_root()) is None:
        raise InputError("There is no place for the compiled code. Set NUMBA_CACHE_DIR to a writable folder.")
    with silenced(quiet), progress("Compiling", len(JOBS)) as advance:
        for job in JOBS:
            with compiling(), silenced():
                job()
            choice.explain()
            advance()
    if not choice.has_numba:
        raise InputError("Nothing was compiled, as numba cannot be imported.")
    place = "numba's own cache" if choice.is_plain else root
    print(f"The solvers are compiled, in {place}.")
