"""Starts the `coded-als` command, also as `python -m coded_als`."""

import gc


def _main() -> None:
    gc.disable()  # imports make no garbage, and looking for it takes a fifth of their time

    from coded_als.internal.resources import let_idle_threads_sleep

    let_idle_threads_sleep()  # before NumPy loads, since a local cluster may be forked from here

    from coded_als._cli import main

    gc.freeze()
    gc.enable()
    main()


if __name__ == "__main__":
    _main()
