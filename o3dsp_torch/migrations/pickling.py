"""For `torch.load(path, weights_only=False, pickle_module=pickling)` of your own model around an old layer.

Like any pickle, that runs the file's code, so it is only for files that you trust.
"""

import pickle
from pickle import load as load
from typing import Any

from .names import MOVED


class Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if moved := MOVED.get(f"{module}.{name}"):
            module, _, name = moved.rpartition(".")
        return super().find_class(module, name)
