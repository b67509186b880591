"""`airlane compile`: fill the cache of compiled kernels ahead of time."""

import typer

from airlane.cli.orders import say_compiling

app = typer.Typer()


@app.command("compile")
def compile_kernels() -> None:
    """Compile the planner now, as in an image build, so that no later command waits for it."""
    from core.compiled.cache import cache_folder
    from core.planning import in_order, planner

    planner.warm_up(say_compiling)
    in_order.warm_up()
    print(f"The planner is compiled, in {cache_folder()}")
