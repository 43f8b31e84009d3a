"""The public surface as plain facts: for each function, flag, job key and column, what a user may rely on.

Keys and columns are read from schemas/, which another test keeps equal to the declarations. Run as a script from the
root of a release's checkout, this prints that release's surface.
"""

import importlib
import inspect
import json
from collections import defaultdict
from pathlib import Path

import typer

from riskbatch.cli.main import app

FUNCTIONS = (
    "riskbatch.run",
    "riskbatch.calibrate",
    "riskbatch.load",
    "riskbatch.report.write_report",
    "riskbatch.models.exit_curves",
    "riskbatch.dependence.copula",
    "riskbatch.portfolio.distribution",
    "riskbatch.insurance.ruin_probability",
    "riskbatch.contracts.prices",
)
REQUIRED = "required"


def function_facts(path):
    module, _, name = path.rpartition(".")
    yield path, "exists"
    parameters = inspect.signature(getattr(importlib.import_module(module), name)).parameters
    for position, parameter in enumerate(parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            yield path, "takes any keyword"
            continue
        argument = f"{path} > {parameter.name}"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield argument, f"position {position}"
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield argument, "keyword"
        yield argument, REQUIRED if parameter.default is parameter.empty else f"default {parameter.default!r}"


def command_facts(path, command):
    yield path, "exists"
    for position, argument in enumerate(p for p in command.params if p.param_type_name == "argument"):
        yield f"{path} > argument {position}", REQUIRED if argument.required else "exists"
        if argument.nargs == -1:
            yield f"{path} > argument {position}", "repeats"
    for option in (p for p in command.params if p.param_type_name == "option"):
        usage, _ = option.get_help_record(typer.Context(command)) or ("", "")
        choices = usage.rpartition(" ")[2].strip("<>[]").split("|")
        for flag in option.opts:
            facts = [
                "switch" if option.is_flag else "takes a value",
                REQUIRED if option.required else f"default {option.default!r}",
                *(["repeats"] if option.multiple else []),
                *(f"choice {choice}" for choice in choices if len(choices) > 1),
            ]
            yield from ((f"{path} > {flag}", fact) for fact in facts)
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from command_facts(f"{path} {name}", subcommand)


def schema_facts(path, schema, definitions):
    """Of a JSON schema. The names of the job's definitions are internal, so references are followed."""
    if "$ref" in schema:
        yield from schema_facts(path, definitions[schema["$ref"].rpartition("/")[2]], definitions)
    kinds = schema.get("type", [])
    yield from ((path, kind) for kind in ([kinds] if isinstance(kinds, str) else kinds))
    yield from ((path, f"choice {choice}") for choice in schema.get("enum", ()))
    # A section's default only repeats those of its keys, and would change with every new key.
    if "default" in schema and not isinstance(schema["default"], dict):
        yield path, f"default {schema['default']!r}"
    yield from ((f"{path} > {name}", REQUIRED) for name in schema.get("required", ()))
    for name, part in (schema.get("properties", {}) | schema.get("patternProperties", {})).items():
        yield from schema_facts(f"{path} > {name}", part, definitions)
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            yield from schema_facts(f"{path} > *", schema[key], definitions)
    for form in (*schema.get("anyOf", ()), *schema.get("allOf", ())):
        yield from schema_facts(path, form, definitions)


def surface(root):
    """The facts about each name, for the checkout at `root`. `a > b` is the argument, flag, key or column b of a."""
    pairs = [pair for path in FUNCTIONS for pair in function_facts(path)]
    pairs += command_facts("riskbatch", typer.main.get_command(app))
    schemas = {file.stem: json.loads(file.read_text(encoding="utf-8")) for file in sorted(root.glob("schemas/*.json"))}
    inputs = schemas["job"]["properties"]["inputs"]["properties"]
    for title, schema in schemas.items():
        if title != "job" and title not in inputs:
            # A result has all its columns, which demands nothing of a user.
            schema.pop("required", None)
        pairs += schema_facts(title, schema, schema.get("$defs", {}))
        # A table's definitions are its models, copulas or contracts, whose names are public.
        for variant, columns in schema.get("$defs", {}).items() if title != "job" else ():
            pairs += [(f"{title}:{variant}", "exists"), *schema_facts(f"{title}:{variant}", columns, {})]
    facts = defaultdict(set)
    for name, fact in pairs:
        facts[name].add(fact)
    return dict(facts)


if __name__ == "__main__":
    for name, facts in surface(Path.cwd()).items():
        print(name, *sorted(facts), sep="\t")
