"""Every released name, argument and flag still exists."""

import inspect
import json

import typer.main

import noma_opt as no
from noma_opt.cli.app import app
from tests.release.stored import each_release


def interface(release):
    return json.loads((release / "interface.json").read_text(encoding="utf-8"))


@each_release
def test_names_keep_their_members_and_their_arguments_in_order(release):
    for name, released in interface(release)["names"].items():
        assert name in no.__all__
        found = getattr(no, name)
        members = {*dir(found), *getattr(found, "__dataclass_fields__", ())}
        assert set(released["members"]) <= members, name
        if released["parameters"]:
            now = {key: each for key, each in inspect.signature(found).parameters.items() if key[0] != "_"}
            old = [parameter for parameter in now.values() if parameter.name in released["parameters"]]
            new = [now[key] for key in now if now[key] not in old]
            assert [parameter.name for parameter in old] == released["parameters"], name
            positional = [parameter for parameter in old if parameter.kind != parameter.KEYWORD_ONLY]
            assert list(now.values())[: len(positional)] == positional, name
            assert all(parameter.default is not parameter.empty for parameter in new), name


@each_release
def test_commands_keep_their_flags(release):
    commands = typer.main.get_command(app).commands
    for name, flags in interface(release)["flags"].items():
        parameters = commands[name].get_params(typer.Context(commands[name]))
        assert set(flags) <= {flag for parameter in parameters for flag in parameter.opts}
