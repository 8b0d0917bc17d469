"""The command line. Each command imports its library code when it runs, so `--help` needs no torch."""

import errno
import logging
import sys
from itertools import chain
from typing import Any

import click

from bokehbench import __version__
from bokehbench.base.interrupts import interrupts_kept
from bokehbench.base.memory import collect_seldom, reuse_memory
from bokehbench.base.resources import keep_threads_within_quota
from bokehbench.base.workers import wait_passively
from bokehbench.cli import (
    ablate,
    assets,
    demo,
    doctor,
    export,
    generate,
    imports,
    leaderboard,
    methods,
    pack,
    paper,
    render,
    score,
    study,
    train,
    validate,
    verify,
)
from bokehbench.errors import BokehError, log, memory_named


class _Commands(click.Group):
    """Turns what a user can mend into a short message."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def _sizing_options(self, ctx: click.Context) -> str:
        """Return the options of the running command that set how much memory it takes."""
        command = self.commands.get(next(iter(ctx._protected_args), ""), self)
        own = {parameter.name for parameter in command.params}
        return " or ".join(f"--{name}" for name in ("batch", "workers", "size") if name in own) or "the pictures' size"

    def invoke(self, ctx: click.Context) -> Any:
        handler, level = logging.StreamHandler(sys.stderr), log.level
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        try:
            with interrupts_kept(), memory_named(self._sizing_options(ctx)):
                return super().invoke(ctx)
        except BokehError as error:
            raise click.ClickException(str(error)) from error
        except click.UsageError as error:
            if isinstance(error, click.exceptions.NoArgsIsHelpError):
                raise
            path = (error.ctx or ctx).command_path
            raise click.UsageError(f"{error.format_message()} See `{path} --help`.") from error
        except BrokenPipeError:
            raise
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            remedy = "free some space and rerun; finished work is kept" if full else "check the path"
            raise click.ClickException(f"{error.filename or 'a file'}: {error.strerror or error}; {remedy}.") from error
        except MemoryError as error:
            raise click.ClickException("out of memory; use fewer --workers or a smaller picture.") from error
        except KeyboardInterrupt:
            click.echo("Stopped. Finished work is kept; the same command goes on from there.", err=True)
            sys.exit(130)
        finally:
            log.removeHandler(handler)
            log.setLevel(level)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="bokehbench")
def main() -> None:
    """bokehbench is a benchmark for bokeh rendering. Start with `bokehbench demo`."""
    keep_threads_within_quota()
    wait_passively()
    reuse_memory()
    collect_seldom()


_IN_ORDER_OF_USE = (
    (demo, doctor, assets, generate, imports, verify),
    (methods, score, export, leaderboard, paper, pack, validate),
    (render, train, ablate, study),
)
for _module in chain(*_IN_ORDER_OF_USE):
    main.add_command(_module.command)
    _module.command.short_help = _module.command.help.partition("\n")[0]  # click would cut it to fit one line
