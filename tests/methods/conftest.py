import pytest

from bsempi._strategy import options


@pytest.fixture(autouse=True)
def iterate_on_small_problems(request, monkeypatch):
    """These tests keep their problems small, but are about the iterations, which the default would then skip."""
    if request.module.__name__.rpartition(".")[2] not in ("test_dense", "test_hermitian", "test_properties"):
        plain = options.Options.request
        monkeypatch.setattr(options.Options, "request", lambda self, *given, watched=True: plain(self, *given))
