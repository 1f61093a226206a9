"""A pytest plug-in that says which tests xdist must keep in one process."""

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share their fixtures. Those that join a Ray take turns, or one could find another's cluster."""
    for item in items:
        joins_ray = item.path.parent.name == "actors" or "cluster" in item.fixturenames
        item.add_marker(pytest.mark.xdist_group("ray" if joins_ray else item.path.stem))
