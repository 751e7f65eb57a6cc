"""An option is declared once, and the functions, flags, job files and stores follow."""

import inspect
import subprocess
import sys
from dataclasses import MISSING, dataclass

import click
import pytest
from click.testing import CliRunner

import distdeim
from distdeim.cli import flags, main
from distdeim.cli.help import Command
from distdeim.cli.jobfile import read_job
from distdeim.options import TASKS, CurOptions, RunOptions, TransformOptions, option
from distdeim.preprocessing import TRANSFORMS

each_task = pytest.mark.parametrize("task", TASKS)
#: A valid value for each option, none equal to another's or to a default.
VALUES = {
    **{"k": 3, "b": 4, "extra": 5, "seed": 6, "n_iter": 7, "n_oversamples": 8, "memory": 9},
    **{"delta": 0.1, "rho": 0.2, "tol": 0.3, "method": "deim", "center": "rows", "key": "X"},
    **{"solver": "exact", "svd": "streaming", "out": "out", "scratch": "scratch"},
    **{"client": "tcp://127.0.0.1:1", "csv": {"header": 1}, "storage_options": {"anon": True}},
    **{"exact": False, "refine": True, "overwrite": True, "progress": False, "row_dims": [0]},
    **{"include": [1], "exclude": [2], "include_rows": [3], "exclude_rows": [4]},
    **{"include_cols": [5], "exclude_cols": [6], "candidates": [7]},
    **{"gaps": "fill", "scale": "columns", "weights": "coslat", "join": "runs"},
    **{"count": 7, "modes": 8, "noise": 0.5, "stretches": 9, "cost": [1], "budget": 3.0},
    **{"spacing": "5km", "group": "depth", "quota": ("basin", 2)},
}


@dataclass(frozen=True)
class WithMore(CurOptions):
    most_rounds: int = option(3, "integer", "A new option.")


def declared(task):
    return TASKS[task].declared() | RunOptions.declared()


@each_task
def test_a_function_takes_the_declared_options_with_their_defaults(task):
    _, *parameters = inspect.signature(getattr(distdeim, task)).parameters.values()
    defaults = {it.name: MISSING if it.default is it.empty else it.default for it in parameters}
    assert defaults == {name: each.default for name, each in declared(task).items()}


@each_task
def test_each_argument_reaches_the_field_of_its_name(task, monkeypatch):
    problem = "place_problem" if task == "place" else f"{task.title()}Problem"
    module = inspect.getmodule(getattr(distdeim, task))
    monkeypatch.setattr(module, problem, lambda data, *built: built)
    monkeypatch.setattr(module, "run", lambda built: built)
    for name in declared(task):
        given = {"count": 2, "cost": "price"} if task == "place" else {"k": 2}
        given = {"count": 2} if task == "cubature" else given
        given[name] = VALUES[name]
        options, settings = getattr(distdeim, task)(None, **given)
        assert options == TASKS[task].among(given)
        assert vars(settings) == vars(RunOptions.among(given))


@each_task
def test_every_option_has_a_flag(task):
    assert declared(task).keys() <= {each.name for each in main.commands[task].params}


def test_a_new_option_gets_its_flag_and_its_key(tmp_path, monkeypatch):
    command = click.command()(flags.of(WithMore)(lambda **given: print(given["most_rounds"] + 1)))
    assert CliRunner().invoke(command, ["--most-rounds", "5"]).output == "6\n"

    monkeypatch.setitem(TASKS, "cur", WithMore)
    path, text = tmp_path / "job.toml", 'task = "cur"\ninput = "A"\nout = "B"\n[options]\nk = 2\n'
    path.write_text(text + "most_rounds = 5")
    assert read_job(path).options == {"k": 2, "most_rounds": 5}
    path.write_text(text + "most_rounds = 'five'")
    with pytest.raises(distdeim.InputError, match="most_rounds must be an integer"):
        read_job(path)


def test_a_new_option_is_listed_in_the_help_with_its_choices_and_its_default():
    @dataclass(frozen=True)
    class WithTaper(TransformOptions):
        taper: str = option("none", "text", "Taper the rows.", choices=("none", "hann"))
        rounds: int = option(3, "integer", "Repeat it.", section="running")

    command = click.command(cls=Command, examples=[])(flags.of(WithTaper)(lambda **given: None))
    text = " ".join(CliRunner().invoke(command, ["--help"]).output.split())
    preprocessing, running = text.partition("Preprocessing:")[2].split("Running:")
    assert "--taper none|hann Taper the rows. Default: 'none'." in preprocessing
    assert running == " --rounds N Repeat it. Default: 3."
    with pytest.raises(distdeim.InputError, match="Pass one of: none, hann"):
        WithTaper(taper="box")


def test_a_new_option_enters_the_request_only_when_it_is_used():
    assert WithMore(2).request() == CurOptions(2).request()
    assert WithMore(2, most_rounds=0).request() == CurOptions(2).request() | {"most_rounds": 0}
    with pytest.raises(distdeim.InputError, match="most_rounds=-1 is out of range"):
        WithMore(2, most_rounds=-1)


def test_each_transform_option_has_its_transform_in_the_same_order():
    assert [each.option for each in TRANSFORMS] == list(TransformOptions.declared())


def test_the_command_and_its_flags_load_without_numpy():
    code = "import sys, distdeim.cli; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
