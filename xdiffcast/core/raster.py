"""A two-dimensional grid, with smoothing and interpolation on it. Fields are (y, x, channel), in single precision."""

import numpy as np

from .compiled import compiled, require_fitting
from .saved import saved
from .types import Array


@compiled(fastmath={"contract"}, allocates=True)
def _smooth(field: Array, rows: Array, columns: Array, result: Array) -> None:
    """Blur a field (y, x) by the weights 1, 2, 1 each way. ``rows`` and ``columns`` (2, _) are the neighbours."""
    line = np.empty(field.shape[1], np.float32)
    for y in range(len(field)):
        before = field[rows[0, y]]
        here = field[y]
        after = field[rows[1, y]]
        found = result[y]
        for i in range(len(line)):
            line[i] = before[i] + here[i] + here[i] + after[i]
        for i in range(len(line)):
            found[i] = np.float32(1 / 16) * (line[columns[0, i]] + line[i] + line[i] + line[columns[1, i]])


@compiled(fastmath={"contract"})
def _sample(field: Array, points: Array, periodic: tuple[bool, bool], result: Array) -> None:
    """Interpolate a field (y, x, channel) bilinearly at points (2, point), into ``result`` (point, channel)."""
    height, width, channels = field.shape
    zero = np.float32(0)
    for point in range(points.shape[1]):
        y = points[0, point]
        x = points[1, point]
        if not abs(y) + abs(x) < 1e6:  # NaN must not become an index
            y = x = zero
        y = y % np.float32(height) if periodic[0] else min(max(y, zero), np.float32(height - 1))
        x = x % np.float32(width) if periodic[1] else min(max(x, zero), np.float32(width - 1))
        i = min(int(y), height - 1)
        j = min(int(x), width - 1)
        u = y - np.float32(i)
        v = x - np.float32(j)
        below = i + 1 if i + 1 < height else 0
        beside = j + 1 if j + 1 < width else 0
        for c in range(channels):
            upper = field[i, j, c] + v * (field[i, beside, c] - field[i, j, c])
            lower = field[below, j, c] + v * (field[below, beside, c] - field[below, j, c])
            result[point, c] = upper + u * (lower - upper)


@saved("raster")
class Raster:
    """A grid whose cells are numbered row by row. Past an edge that is not periodic, a field is constant."""

    height: int
    width: int
    periodic: tuple[bool, ...]

    def consistent(self) -> bool:
        return min(self.shape) >= 1 and len(self.periodic) == 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def cells(self) -> int:
        return self.height * self.width

    def points(self, cells: Array | None = None) -> Array:
        """Give the y and x (2, cell) of some cells, or of all."""
        return np.array(np.divmod(np.arange(self.cells) if cells is None else cells, self.width), np.float32)

    def shifted(self, axis: int, by: int) -> Array:
        """Give the index that lies ``by`` cells on from each along an axis."""
        size = self.shape[axis]
        index = np.arange(size) + by
        return index % size if self.periodic[axis] else index.clip(0, size - 1)

    def smooth(self, field: Array, spacing: int) -> Array:
        """Smooth a field by the weights 1, 2, 1 along each axis, with this spacing between them."""
        require_fitting(field.shape[:2] == self.shape)
        rows, columns = (np.array([self.shifted(axis, by) for by in (-spacing, spacing)]) for axis in range(2))
        columns = (columns[..., None] * field.shape[2] + np.arange(field.shape[2])).reshape(2, -1)
        flat = np.ascontiguousarray(field, np.float32).reshape(self.height, -1)
        result = np.empty_like(flat)
        _smooth(flat, rows, columns.astype(np.uint32), result)
        return result.reshape(field.shape)

    def pyramid(self, field: Array, levels: int) -> list[Array]:
        """Make the field and ever smoother copies of it: the à trous transform (Holschneider et al. 1989).

        Level k is nearly a Gaussian blur of variance (4^k - 1) / 6 cells squared.
        """
        found = [field]
        for level in range(levels):
            found.append(self.smooth(found[-1], 2**level))
        return found

    def sample(self, field: Array, points: Array) -> Array:
        """Interpolate a field bilinearly at ``points`` (2, point). The result is (point, channel)."""
        require_fitting(field.shape[:2] == self.shape and len(points) == 2)
        result = np.empty((points.shape[1], field.shape[2]), np.float32)
        periodic = tuple(map(bool, self.periodic))
        _sample(np.ascontiguousarray(field, np.float32), np.ascontiguousarray(points, np.float32), periodic, result)
        return result

    def outside(self, points: Array) -> Array:
        """Measure how many cells each of the ``points`` (2, ...) lies beyond the edges."""
        distance = np.zeros(points.shape[1:], np.float32)
        for along, size, periodic in zip(points, self.shape, self.periodic):
            if not periodic:
                distance = np.maximum(distance, np.maximum(-along, along - (size - 1)))
        return distance

    def filled(self, field: Array) -> Array:
        """Replace each NaN by the mean of the values near it, or by zero if it is far from any."""
        missing = np.isnan(field)
        if not missing.any():
            return field
        total, weight = (self.pyramid(part, 2)[-1] for part in (np.where(missing, 0, field), ~missing))
        return np.where(missing, total / (weight + np.float32(0.01)), field)
