"""Each Python with this folder on its path behaves as if distcomp were not installed."""

import sys


class Uninstalled:
    def find_spec(self, name, *_):
        if name == "distcomp":
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


sys.meta_path.insert(0, Uninstalled())
