"""Build a kernel's own source as host C++, and check each launch against its signature."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_name("emulator.h").read_text()
CACHE = Path(__file__).with_name("__pycache__")
# The fortified longjmp refuses to change stacks.
FLAGS = ["-O1", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-fcf-protection=none", "-x", "c++"]
TYPES = {
    "double": "f8",
    "float": "f4",
    "int": "i4",
    "signed int": "i4",
    "long long": "i8",
    "signed long long": "i8",
    "unsigned long long": "u8",
    "signed char": "i1",
    "unsigned char": "u1",
}


@cache
def built(source, name):
    """The library, and for each argument its dtype and whether it is a pointer."""
    declared = re.search(rf"{name}\((.*?)\)", source, re.DOTALL)[1].split(",")
    types = [each.strip().rpartition(" ")[0] for each in declared]
    passed = ", ".join(f"*({kind}*)arguments[{place}]" for place, kind in enumerate(types))
    text = f"{HEADER}{source}static void call_kernel() {{ {name}({passed}); }}\n"
    library = CACHE / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.so"
    if not library.exists():
        CACHE.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            command = ["g++", *FLAGS, "-", "-o", f"{folder}/built"]
            subprocess.run(command, input=text, text=True, check=True)
            os.replace(f"{folder}/built", library)
    aliases = {alias: kind for kind, alias in re.findall(r"typedef (.*) (\w+);", source)}
    plain = [kind.removeprefix("const ").rstrip("*") for kind in types]
    dtypes = [np.dtype(TYPES[aliases.get(kind, kind)]) for kind in plain]
    function = ctypes.CDLL(library).launch
    function.restype = ctypes.c_longlong
    return function, [(dtype, kind[-1] == "*") for dtype, kind in zip(dtypes, types, strict=True)]


def launch(source, name, blocks, threads, arguments):
    """It returns the number of entries that were read."""
    function, signature = built(source, name)
    cells = []
    for given, (dtype, is_pointer) in zip(arguments, signature, strict=True):
        if given is not None:
            found = np.dtype("u1") if given.dtype == bool else given.dtype
            assert (found, isinstance(given, np.ndarray)) == (dtype, is_pointer)
            assert given.flags.c_contiguous
        address = 0 if given is None or not is_pointer else given.ctypes.data
        cells.append(np.array(address, np.uintp) if is_pointer else np.array(given))
    pointers = (ctypes.c_void_p * len(cells))(*(each.ctypes.data for each in cells))
    entries = function(blocks, threads, pointers)
    assert entries >= 0, "some threads ended while others waited at a barrier"
    return entries
