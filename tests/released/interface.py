"""Describing the public interface as plain data, and finding what breaks an older description."""

import ast
import dataclasses
import importlib
import inspect
import json
import shlex
import shutil
import tempfile
import textwrap
from contextlib import chdir

import typer
from released.cases import TABLES
from typer.testing import CliRunner

from censspatial._cli.commands import app

MODULES = ("censspatial", "censspatial.datasets", "censspatial.plots", "truncell", "truncell.plots")
PACKAGES = ("censspatial", "truncell")

# Users receive these and never construct them; their arguments are private types.
NEVER_CONSTRUCTED = ("CensoredSpatialResults", "Prediction", "Moments")
# The special methods that users reach through syntax.
OPERATORS = ("__call__", "__len__", "__iter__", "__getitem__", "__contains__", "__float__")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] in PACKAGES


def describe_parameters(function, skip=0):
    """A default is kept as its repr. A parameter without one has no such entry."""
    described = {}
    parameters = list(inspect.signature(function).parameters.values())
    for position, parameter in enumerate(parameters[skip:]):
        entry = {"kind": parameter.kind.name}
        if entry["kind"] in POSITIONAL:
            entry["position"] = position
        if parameter.default is not parameter.empty:
            entry["default"] = repr(parameter.default)
        # No caller can see the name of *args or **kwargs.
        name = entry["kind"] if entry["kind"] in VARIADIC else parameter.name
        described[name] = entry
    return described


def instance_attributes(cls):
    """The names that a class annotates or assigns to ``self``."""
    names = set(inspect.get_annotations(cls))
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls)))):
        match node:
            case ast.Attribute(ast.Name("self"), name, ast.Store()):
                names.add(name)
    return names


def describe_member(cls, name):
    """Attributes, fields and properties look alike to a user, so all are of kind "value"."""
    member = inspect.getattr_static(cls, name, None)
    if isinstance(member, classmethod | staticmethod):
        return {"kind": "class method", "parameters": describe_parameters(getattr(cls, name))}
    if inspect.isfunction(member):
        return {"kind": "method", "parameters": describe_parameters(member, skip=1)}
    return {"kind": "value"}


def describe_class(cls):
    names = set()
    for base in filter(is_ours, cls.__mro__):
        names |= set(vars(base)) | instance_attributes(base)
    public = sorted(name for name in names if name in OPERATORS or not name.startswith("_"))
    bases = [base for base in cls.__mro__[1:-1] if base.__module__ == "builtins" or exported(base)]
    described = {
        "kind": "class",
        "bases": {base.__name__: {} for base in bases},
        "members": {name: describe_member(cls, name) for name in public},
    }
    if dataclasses.is_dataclass(cls):
        fields = [field.name for field in dataclasses.fields(cls) if field.name in public]
        described["fields"] = {name: {"position": k} for k, name in enumerate(fields)}
    if issubclass(cls, tuple):
        described["fields"] = {name: {"position": k} for k, name in enumerate(cls._fields)}
    if cls.__name__ not in NEVER_CONSTRUCTED and not issubclass(cls, Exception):
        described["parameters"] = describe_parameters(cls)
    return described


def exported(cls):
    return any(cls.__name__ in importlib.import_module(name).__all__ for name in PACKAGES)


def describe_module(module):
    names = getattr(module, "__all__", None)
    if names is None:
        own = [name for name, thing in vars(module).items() if is_defined_under(thing, module)]
        names = [name for name in own if not name.startswith("_")]
    described = {}
    for name in sorted(names):
        thing = getattr(module, name)
        if inspect.isclass(thing):
            described[name] = describe_class(thing)
        elif callable(thing):
            described[name] = {"kind": "function", "parameters": describe_parameters(thing)}
        else:
            described[name] = {"kind": "value"}
    return described


def is_defined_under(thing, module):
    return getattr(thing, "__module__", "").startswith(module.__name__)


def describe_command(command):
    """Arguments are known by their position, and options by each of their spellings."""
    described = {}
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for parameter in command.params:
        entry = {
            "takes a value": not getattr(parameter, "is_flag", False),
            "repeats": bool(parameter.multiple) or parameter.nargs == -1,
        }
        if not parameter.required:
            entry["default"] = repr(parameter.default)
        if parameter in arguments:
            described[f"argument {arguments.index(parameter) + 1}"] = entry
        else:
            described |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], entry)
    return {"parameters": described}


def describe_command_line():
    root = typer.main.get_command(app)
    described = {name: describe_command(command) for name, command in root.commands.items()}
    help_flags = {flag: {} for flag in root.context_settings["help_option_names"]}
    return {"censspatial": describe_command(root) | {"help": help_flags}, **described}


def keys_of(printed):
    """Return the nested keys of JSON. A list of objects is known by its first."""
    if isinstance(printed, list) and printed:
        return keys_of(printed[0])
    if not isinstance(printed, dict):
        return {}
    return {key: keys_of(value) for key, value in printed.items()}


def describe_json_output(commands):
    described = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(TABLES, folder, dirs_exist_ok=True)
        for name, command in commands.items():
            arguments = [*shlex.split(command), "--json"]
            outcome = CliRunner().invoke(app, arguments, catch_exceptions=False)
            keys = keys_of(json.loads(outcome.stdout))
            if "--auto" in arguments:  # Which model is chosen is no part of the interface.
                keys |= {key: {} for key in ("params", "bse", "params_mc_se") if key in keys}
            described[name] = {"keys": keys}
    return described


def describe_model(results):
    """Return what a fit says of its model, as JSON would hold it, less the wording."""
    about = dataclasses.asdict(results.model.about)
    del about["meanings"]
    return json.loads(json.dumps(about | {"reml": results.reml}))


def describe(part, release):
    """Describe one of `PARTS` in the code that is imported, running the ``release``'s commands."""
    if part == "command line":
        return describe_command_line()
    if part == "json output":
        return describe_json_output(release.commands)
    return describe_module(importlib.import_module(part))


PARTS = (*MODULES, "command line", "json output")


def breaks(old, new, path=""):
    """Each way in which code written for the description ``old`` could fail under ``new``."""
    if not isinstance(old, dict):
        widened = path.endswith("/repeats") and new  # A flag may come to be taken twice.
        widened |= old in ("KEYWORD_ONLY", "POSITIONAL_ONLY") and new == "POSITIONAL_OR_KEYWORD"
        return [] if old == new or widened else [f"{path} was {old} and is {new}"]
    found = []
    for key, entry in old.items():
        if key in new:
            found += breaks(entry, new[key], f"{path}/{key}")
        else:
            found.append(f"{path}/{key} is gone")
    if path.endswith("/parameters"):
        for name, entry in new.items():
            if name not in old and name not in VARIADIC and "default" not in entry:
                found.append(f"{path}/{name} is new and required")
    return found
