from .._core.types import Array, Shape

def grid_at(grid: Array, positions: Array) -> Array: ...
def between_cells(cells: Array, count: int, logs: Array) -> tuple[int, float, float]: ...

class Levels:
    both_folds: bool
    def __init__(
        self,
        positions: Array,
        cells: Array,
        count: int,
        folds: Array,
        logs: Array,
        independent: float,
        heaviest: float,
    ) -> None: ...
    def held_out(self, shape: Shape, penalty: Array) -> float: ...
    def fitted(self, shape: Shape, penalty: Array) -> tuple[Array, float]: ...
