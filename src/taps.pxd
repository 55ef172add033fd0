# A filter of five symmetric taps along each axis, a tile at a time. Borders are mirrored. A sample is
# computed the same way wherever the array is cut.

from libc.string cimport memcpy

from common cimport mirrored, pieces, real

cdef enum:
    SEGMENT = 512  # a tile's columns
    BAND = 8  # its rows


cdef struct Sides:
    Py_ssize_t planes, rows, columns
    int axes  # how many of them, from the last, are filtered


cdef struct Tile:
    Py_ssize_t array, plane, top, left, rows, columns
    Py_ssize_t start  # of its first sample, in a contiguous batch


cdef inline Py_ssize_t tile_count(Sides s) noexcept nogil:
    """The tiles in one array."""
    return s.planes * pieces(s.rows, BAND) * pieces(s.columns, SEGMENT)


cdef inline Tile tile_at(Sides s, Py_ssize_t index) noexcept nogil:
    cdef Py_ssize_t strips = pieces(s.columns, SEGMENT), bands = pieces(s.rows, BAND)
    cdef Tile t
    t.left, index = index % strips * SEGMENT, index // strips
    t.top, index = index % bands * BAND, index // bands
    t.plane, t.array = index % s.planes, index // s.planes
    t.rows, t.columns = min(<Py_ssize_t> BAND, s.rows - t.top), min(<Py_ssize_t> SEGMENT, s.columns - t.left)
    t.start = (index * s.rows + t.top) * s.columns + t.left
    return t


cdef inline void five_taps(const real* a, const real* b, const real* c, const real* d, const real* e,
                           const real* taps, real* restrict out, Py_ssize_t n) noexcept nogil:
    cdef real far = taps[0], near = taps[1], centre = taps[2]
    cdef Py_ssize_t k
    if far == 0:
        for k in range(n):
            out[k] = centre * c[k] + (near * b[k] + near * d[k])
        return
    for k in range(n):
        out[k] = centre * c[k] + (far * a[k] + far * e[k]) + (near * b[k] + near * d[k])


cdef inline void filter_tile(const real* batch, Sides s, Tile t, const real* taps, real* out,
                             Py_ssize_t pitch) noexcept nogil:
    """Filter across planes, then down, then along. `taps` end at the centre; `out` has this pitch."""
    cdef real[BAND + 4][SEGMENT + 16] across
    cdef real[BAND][SEGMENT + 16] lines
    cdef const real* rows[BAND + 4]
    cdef const real* row
    cdef real* line
    cdef Py_ssize_t[5] planes
    cdef Py_ssize_t j, k, first = max(-2, -t.left), last = min(t.columns + 2, s.columns - t.left)
    batch += t.start - t.top * s.columns + first
    for k in range(5 if s.axes == 3 else 0):
        planes[k] = (mirrored(t.plane + k - 2, s.planes) - t.plane) * s.rows * s.columns
    for j in range(t.rows + 4):
        rows[j] = row = batch + mirrored(t.top + j - 2, s.rows) * s.columns
        if s.axes == 3:
            five_taps(row + planes[0], row + planes[1], row, row + planes[3], row + planes[4], taps,
                      &across[j][0], last - first)
            rows[j] = &across[j][0]
    for j in range(t.rows):
        line = &lines[j][8]
        if s.axes == 1:
            memcpy(line + first, rows[j + 2], (last - first) * sizeof(real))
        else:
            five_taps(rows[j], rows[j + 1], rows[j + 2], rows[j + 3], rows[j + 4], taps, line + first,
                      last - first)
        for k in range(-2, first):
            line[k] = line[mirrored(t.left + k, s.columns) - t.left]
        for k in range(last, t.columns + 2):
            line[k] = line[mirrored(t.left + k, s.columns) - t.left]
    for j in range(t.rows):
        line = &lines[j][8]
        five_taps(line - 2, line - 1, line, line + 1, line + 2, taps, out + j * pitch, t.columns)


cdef inline void local_mean(const real* batch, Sides s, Tile t, real* out) noexcept nogil:
    """A tile's means under a triangle, which are the intensities that set the noise. Its rows are joined."""
    cdef real[3] taps = [<real> (1.0 / 9), <real> (2.0 / 9), <real> (3.0 / 9)]
    filter_tile(batch, s, t, &taps[0], out, t.columns)
