"""Finding the user's own model, which the config names as `module:function`."""

import importlib
import os
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from dbs_service.errors import UserError

if TYPE_CHECKING:
    from dbs_core import CLGModel, Gaussian


def search_beside(config_path: Path) -> None:
    """Let a model be found in the config's folder.

    The folder comes after the installed packages, so that no file in it can stand in for one.
    """
    folder = str(config_path.resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)


def load_model(factory: str) -> tuple["CLGModel", "Gaussian"]:
    """Call the function that `factory` names, and check that it gives a model and its prior."""
    from dbs_core import CLGModel, Gaussian

    function = _find(factory)
    try:
        made = function()
    except (Exception, SystemExit) as error:
        raise _mistake(factory, f"the function failed with {describe_failure(error)}") from error
    match made:
        case (CLGModel() as model, Gaussian() as prior):
            _try_out(factory, model, prior)
            return model, prior
    remedy = "end it with `return model, prior`, a CLGModel and a Gaussian"
    raise _mistake(factory, f"the function gave a {type(made).__name__}; {remedy}")


def _try_out(factory: str, model: "CLGModel", prior: "Gaussian") -> None:
    """Call each term once, so that a slip in one shows at the start and not in every track."""
    if len(prior.mean) != model.size:
        sizes = f"the prior has {len(prior.mean)} states, but the model has {model.size}"
        raise _mistake(factory, f"{sizes}; give a prior for the whole state [x_L, x_N]")
    states = prior.mean[None].repeat(model.size + 1, axis=0)
    try:
        model.measurement(states, 0)
        model.transition(states, 0)
    except Exception as error:
        problem = f"at the prior's mean, the model failed with {describe_failure(error)}"
        raise _mistake(factory, problem) from error


def describe_failure(error: BaseException) -> str:
    """An exception in one line, with the last place in the user's code that it passed."""
    packages = (sys.modules.get(name) for name in ("dbs_core", "dbs_service", "numpy", "scipy"))
    folders = [package.__path__[0] + os.sep for package in packages if package is not None]
    not_theirs = (*folders, importlib.__path__[0] + os.sep, "<")
    places = [
        f" ({frame.filename}, line {frame.lineno})"
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(not_theirs)
    ]
    return f"{type(error).__name__}: {error}{places[-1] if places else ''}"


def _find(factory: str) -> Callable[[], object]:
    module_name, _, name = factory.partition(":")
    if module_name.endswith(".py") or not all(
        part.isidentifier() for part in (*module_name.split("."), name)
    ):
        raise _mistake(factory, 'write "module:function", such as "crane:build" for crane.py')
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(
            f"{error.name}."
        ):
            remedy = "put its file beside the config or in the working directory, or install it"
            raise _mistake(factory, f"there is no module {module_name}; {remedy}") from error
        raise _mistake(factory, f"importing it failed with {describe_failure(error)}") from error
    function: Callable[[], object] | None = getattr(module, name, None)
    if not callable(function):
        place = getattr(module, "__file__", None) or f"the module {module_name}"
        remedy = "check the name, or rename your file if this is not it"
        raise _mistake(factory, f"{place} has no function {name}; {remedy}")
    return function


def _mistake(factory: str, problem: str) -> UserError:
    return UserError(f"model.factory = {factory!r}: {problem}")
