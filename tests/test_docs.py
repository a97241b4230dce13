"""The manual's code runs, its links lead somewhere, and its tables agree with the package."""

import ast
import importlib.util
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import scipy_penalty
from scipy_penalty import minimize
from scipy_penalty._interface.display import HISTORY
from scipy_penalty._interface.options import KNOWN, WITHOUT_MEANING, read_options
from scipy_penalty._search import OPTIONS as SEARCH_OPTIONS
from scipy_penalty._verdict.outcome import Ending

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(ROOT.glob("docs/examples/*.py"))
# A block that opens with "```python needs=jax" runs only where that module is installed.
BLOCK = re.compile(r"^```python(?: needs=(\w+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


def code_of(page):
    blocks = BLOCK.findall(text_of(page))
    return "\n".join(code for need, code in blocks if not need or importlib.util.find_spec(need))


def run(script, folder):
    """Run a script as a user would, in a process of its own, with warnings as errors."""
    finished = subprocess.run(
        [sys.executable, "-W", "error", script], cwd=folder, capture_output=True, text=True,
        env=os.environ | {"MPLBACKEND": "Agg"}, timeout=600, check=False,
    )  # fmt: skip
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def section(page, heading):
    return re.search(
        rf"^#+ {heading}\n(.*?)(?=^##|\Z)", text_of(ROOT / "docs" / page), re.M | re.S
    )[1]


def table(page, heading):
    """Return the names in code type in the first column, each with the rest of its row."""
    rows = [line.split("|")[1:] for line in section(page, heading).splitlines() if line[:1] == "|"]
    return {name: rest for first, *rest in rows[2:] for name in re.findall("`(.*?)`", first)}


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page), encoding="utf-8")
    run(tmp_path / "page.py", tmp_path)


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_an_example_runs_and_prints(script, tmp_path):
    assert run(script, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`.*?`", "", text_of(page), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_option_is_documented():
    assert table("options.md", "Options").keys() == KNOWN.difference(WITHOUT_MEANING)
    ignored = re.findall("`(.*?)`", section("options.md", "Accepted and ignored"))
    assert sorted(ignored) == sorted(WITHOUT_MEANING)


@pytest.mark.parametrize(("name", "row"), list(table("options.md", "Options").items()))
def test_the_documented_default_changes_nothing(name, row):
    written = row[0].strip(" `")
    default = float(written) if written == "inf" else ast.literal_eval(written)
    others = {"disp": True} if name == "iprint" else {"history": False}
    settings = read_options(others, None, 2)
    assert read_options(others | {name: default}, None, 2) == settings
    if name in SEARCH_OPTIONS:  # which have no setting, as they wrap whole solves
        results = [
            minimize(lambda x: x @ x, [1, 2], method="auto", options=given)
            for given in ({}, {name: default})
        ]
        assert len({(result.nfev, *result) for result in results}) == 1
    elif default is None:  # which leaves any option unset, so it must be the setting's own value
        changed = read_options({name: 1}, None, 2)
        fields = [
            f for f in settings.__slots__ if repr(getattr(settings, f)) != repr(getattr(changed, f))
        ]
        assert [getattr(settings, field) for field in fields] == [None]


def test_every_field_of_the_result_is_documented():
    pytest.importorskip("casadi")
    options = {"history": True, "trace": True, "starts": 1, "integrality": False}
    result = minimize(
        lambda x: x @ x, [1, 2], jac=lambda x: 2 * x, method="auglag", options=options
    )
    assert table("options.md", "Result").keys() == result.keys()
    assert set(HISTORY) <= set(re.findall("`(.*?)`", table("options.md", "Result")["history"][0]))


def test_the_reference_has_every_public_name_and_each_signature_is_short():
    listed = re.findall(
        r"^(?:\.\. (?:auto\w+|data)::|\s+) (\w+)$", text_of(ROOT / "docs/api.md"), re.M
    )
    assert (
        sorted(listed)
        == sorted(scipy_penalty.__all__)
        == sorted(set(dir(scipy_penalty)) & set(listed))
    )
    for name in listed:
        assert "numpy._typing" not in str(inspect.signature(getattr(scipy_penalty, name)))


def test_every_status_is_documented():
    assert sorted(map(int, table("failures.md", "Status"))) == sorted(Ending)
