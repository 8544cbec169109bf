"""`mf.NOMAGIC()`. PySCF is slow to import and models do not need it, so the method is added once PySCF is loaded."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from typing import Any

_HOME = "pyscf.scf.hf"


def _method(self: Any, *arguments: Any, **options: Any) -> Any:
    """`nomagic.NOMAGIC` for this mean field."""
    return sys.modules["nomagic"].NOMAGIC(self, *arguments, **options)


class _OnImport:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name != _HOME:
            return None
        sys.meta_path.remove(self)
        if (spec := find_spec(name)) is not None:
            loader: Any = spec.loader
            execute = loader.exec_module

            def execute_and_extend(module: Any) -> None:
                execute(module)
                if module.__name__ == _HOME:
                    module.SCF.NOMAGIC = _method

            loader.exec_module = execute_and_extend
        return spec


def extend_mean_fields() -> None:
    if _HOME in sys.modules:
        sys.modules[_HOME].SCF.NOMAGIC = _method
    else:
        sys.meta_path.insert(0, _OnImport())
