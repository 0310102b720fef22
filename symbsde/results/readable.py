"""What plots and exports read from a Solution."""

from typing import Any, Protocol

from symbsde.interface.functions import Array
from symbsde.results.paths import Paths


class Readable(Protocol):
    y0: Any
    z0: Array
    error: Any
    method: str
    steps: int
    region: Any

    def y(self, t: Any, x: Any) -> Any: ...
    def z(self, t: Any, x: Any) -> Array: ...
    def _gradient(self, t: Any, x: Any) -> Array: ...
    def exercised(self, t: Any, x: Any) -> Any: ...
    def simulate(self, paths: int = ..., seed: int | None = ..., *, steps: int = ...) -> Paths: ...
