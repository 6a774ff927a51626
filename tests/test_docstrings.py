"""The example in the docstring of each public function and class runs, and prints what it shows."""

import doctest

import pytest

import ndre

PUBLIC = {
    f"{package.__name__}.{name}": value
    for package in (ndre, ndre.problems, ndre.bounds)
    for name in package.__all__
    if callable(value := getattr(package, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={"__name__": "example"}):
        runner.run(test)
    assert runner.tries and not runner.failures
    assert ">>>" in PUBLIC[name].__doc__
