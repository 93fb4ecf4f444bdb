"""The manual's examples run as written and print what it says, and every public name explains itself."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import jaxpanel as jp
from jaxpanel._cache import caching

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [m.name for m in pkgutil.walk_packages(jp.__path__, "jaxpanel.") if not m.name.endswith("__main__")]
NUMBER = r"(?<![\w.])-?\d+\.\d+"


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def misquoted(prose, printed):
    """Return the decimal numbers of a text that are not a rounding of one that was printed."""
    found = [float(number) for number in re.findall(NUMBER, printed)]
    quoted = re.findall(NUMBER, re.sub(r"`.*?`|Python 3\.\d+", "", prose))
    return [text for text in quoted if text not in (f"{number:.{len(text.split('.')[1])}f}" for number in found)]


def test_a_misquoted_number_is_caught():
    assert misquoted("It is 0.070, not 0.08 or -0.07.", "union  0.0702") == ["0.08", "-0.07"]


def is_slow(page):
    """Whether a page's examples compile much, and all but repeat those of the docstrings."""
    return page.parent.name == "estimators" or page.name in ("own-functions.md", "monte-carlo.md", "choosing.md")


@pytest.mark.parametrize("page", [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * is_slow(p)) for p in PAGES])
def test_page(page, capsys, monkeypatch, tmp_path, request):
    if page.name == "tutorial.md":
        request.getfixturevalue("optimised_studies")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, namespace, printed = read(page), {}, ""
    for kind, block, prose in re.findall(r"```(\S*)\n(.*?)```(.*?)(?=```|\n## |\Z)", text, re.DOTALL):
        if kind == "python":
            exec(block, namespace)
            printed = capsys.readouterr().out
            assert "print(" not in block or printed.strip()
        if kind == "text":  # It shows what the code before it prints, with its own line breaks.
            assert block.split() == printed.split()
        if page.name in ("README.md", "tutorial.md"):
            assert misquoted(prose, printed) == []
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", text):
        assert (page.parent / target).exists()
        headings = re.findall(r"^#+ (.*)", read(page.parent / target), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


def test_the_headline_speeds_are_those_that_were_measured():
    speeds = re.findall(r"([\d.]+)\stimes", read("README.md"))
    assert speeds
    assert [speed for speed in speeds if f"| {speed} |" not in read("docs/performance.md")] == []


def test_docstring_examples(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    outcomes = []
    for name in MODULES:
        with caching(False):  # One example turns the cache on.
            outcomes.append(doctest.testmod(importlib.import_module(name)))
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0


def public():
    """Yield each public class, function and method, by name."""
    names = {name: getattr(jp, name) for name in jp.__all__}
    for module in (jp.datasets, jp.designs, jp.plot):
        names |= {f"{module.__name__.split('.')[1]}.{name}": getattr(module, name) for name in module.__all__}
    for name, value in names.items():
        if callable(value):
            yield name, value
        if inspect.isclass(value) and not issubclass(value, Exception):
            methods = inspect.getmembers(value, inspect.isroutine)
            yield from ((f"{name}.{own}", each) for own, each in methods if own[0] != "_" and callable(each))


def faults(value):
    """List what a docstring lacks."""
    text, signature = inspect.getdoc(value) or "", inspect.signature(value)
    explained = re.findall(r"^    \**(\w+): \S", text, re.MULTILINE)
    found = [name for name in signature.parameters if name not in (*explained, "self") and name[0] != "_"]
    needed = {"an example": ">>> "}
    if not inspect.isclass(value) and signature.return_annotation is not None:
        needed["what it returns"] = "Returns:"
    if hasattr(value, "fit"):
        needed |= {"an equation": r"\.\. math::", "assumptions": "assum"}
        needed |= {} if value is jp.Custom else {"a citation": r"\b(19|20)\d\d[),]"}
    found += [what for what, pattern in needed.items() if not re.search(pattern, text)]
    return found + ["help that needs no file"] * ("docs/" in text)


def test_every_public_name_explains_itself():
    def undocumented(first, second):
        """Add two numbers.

        Args:
            first: One of them.
        """

    assert faults(undocumented) == ["second", "an example", "what it returns"]
    names = {name: value for name, value in public() if not name.endswith(("Error", "Warning"))}
    assert {name: faults(value) for name, value in names.items() if faults(value)} == {}


def test_help_lists_the_usual_options_first():
    options = list(inspect.signature(jp.FIVU).parameters)
    assert options[:4] == ["formula", "predetermined", "endogenous", "factors"]
    assert re.findall(r"^    (\w+): ", inspect.getdoc(jp.FIVU), re.MULTILINE) == options


def test_the_site_lists_every_public_name():
    listed = re.findall(r"^   (\w[\w.]*)$", read("docs/api.rst"), re.MULTILINE)
    wanted = [name for name, _ in public() if "." not in name or name.startswith(("datasets.", "designs.", "plot."))]
    assert sorted(listed) == sorted(name for name in wanted if name.count(".") < 2)


def test_every_citation_is_in_the_bibliography():
    sources = [*map(read, PAGES), *map(read, Path(jp.__file__).parent.rglob("*.py"))]
    cited = re.findall(r"([A-Z][a-zé]\w+)(?:'s)?\s(?:\((\d{4})[),]|(\d{4})[);])", " ".join(sources))
    bibliography = read("docs/bibliography.md")
    assert {(name, a or b) for name, a, b in cited if f"{name} ({a or b})" not in bibliography} == set()
