"""`run_demo.py URL` runs the command `demo` against this master, and on fewer ratings.

Left alone it would start the release's own master, and so meet none of the current code.
"""

import sys
from contextlib import nullcontext
from unittest import mock

from coded_als._cli import demo, main

if __name__ == "__main__":
    url, sys.argv = sys.argv[1], ["coded-als", "demo"]
    with mock.patch.multiple(
        demo,
        local_cluster=mock.Mock(return_value=nullcontext(url)),
        generate=mock.Mock(return_value=demo.generate(users=120, items=240, entries=4000)),
        _JOB=demo._JOB | {"max_iterations": 2},
    ):
        main()
