"""The `jaxrv` command: parse, call, and turn the outcome into an exit status."""

import errno
import gc
import os
import sys
from collections.abc import Sequence

from jaxrv.cli import commands
from jaxrv.cli.options import parser
from jaxrv.errors import InputError

BAD_INPUT, INTERRUPTED = 2, 130
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    try:
        return int(getattr(commands, options.command.replace("-", "_"))(options) or 0)
    except InputError as error:
        print(f"jaxrv: {error}", file=sys.stderr)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except ImportError as error:
        print(f"jaxrv: a library could not be loaded ({error}). Install it, or install jaxrv again.", file=sys.stderr)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = " Make room, and the same command goes on from what was finished." * full
        print(
            f"jaxrv: {error.filename or 'a file operation failed'}: {error.strerror or error}.{advice}", file=sys.stderr
        )
    except MemoryError:
        print("jaxrv: the memory ran out. Ask for a smaller --ess, or use a machine with more.", file=sys.stderr)
    except KeyboardInterrupt:
        print("jaxrv: interrupted. The same command goes on from what was finished.", file=sys.stderr)
        return INTERRUPTED
    return BAD_INPUT


def run() -> None:
    os.environ["MPLBACKEND"] = "agg"
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Imports make many objects that all stay, so searching them for garbage, now or at exit, is wasted time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = main()
    gc.freeze()
    sys.exit(status)
