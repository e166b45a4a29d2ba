"""The process of one compiled program.

The program is loaded before NumPy is. NumPy would bring in the system's C++ runtime, which can be
older than the one that the compiler needs, as under conda.
"""

import ctypes
import os


def main() -> None:
    ctypes.CDLL(os.environ["AESTAN_LIBRARY"], winmode=0)  # Windows then searches PATH for TBB
    from aestan.engines.server import main as server

    server.main()
