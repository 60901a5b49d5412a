"""Loading the model that --model names. This is the only place where the command line runs a user's code."""

import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType

from wolbfem.core.pde.pde import PDE
from wolbfem.support.errors import InputError, suggestion


def load_model(text: str) -> PDE:
    """Load a model from "file.py:Name", which names an instance, or a class that takes no arguments."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"--model {text!r}: write it as file.py:Class")
    path = Path(file).absolute()
    if not path.is_file():
        raise InputError(f"--model: there is no file {file}")
    try:
        module = _imported(path)
        found = getattr(module, name, None)
        model = found() if isinstance(found, type) and issubclass(found, PDE) else found
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f"{file}, line {lines[-1]}" if lines else file
        raise InputError(f"--model: {where}: {type(error).__name__}: {error}") from None
    if found is None:
        models = [key for key, value in vars(module).items() if _is_model(value)]
        raise InputError(f"--model: {file} has no model {name!r}; {suggestion(name, models)}")
    if not isinstance(model, PDE):
        raise InputError(f"--model: {name} in {file} is not a wolbfem.Model or a wolbfem.PDE")
    return model


def _imported(path: Path) -> ModuleType:
    """Import a file under a private name, so that a random.py hides nothing and no `__main__` part is run."""
    spec = importlib.util.spec_from_file_location(f"_wolbfem_model_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))  # for the files beside it
    spec.loader.exec_module(module)
    return module


def _is_model(value: object) -> bool:
    return isinstance(value, PDE) or (isinstance(value, type) and issubclass(value, PDE))
