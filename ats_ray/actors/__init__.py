"""In a checkout, this package's modules are in actors/ at the top level. A wheel has that folder here instead."""

from pathlib import Path

__path__ = [str(Path(__file__).resolve().parents[2] / "actors")]
