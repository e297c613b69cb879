# How a field lies in memory.
#
# The circle is cut into LANES stretches of `rows` points, stored interleaved:
# point `lane * rows + row` has slot `row * LANES + lane`. A recurrence along x
# then runs down the rows, with one stretch in each vector element. The
# n % LANES points left over sit in one more row, the tail, each as a stretch
# of length one. LANES is the same at every vector level, and so are the sums.

cdef enum:
    LANES = 16
    TILE_ROWS = 64  # rows worked on at a time, so that they stay in L1
    TILE = TILE_ROWS * LANES
    GATHERED = 4
    CACHED = 16384  # on more points than this, the next tile is fetched ahead
    CACHE_LINE = 64


cdef struct Layout:
    Py_ssize_t n
    Py_ssize_t rows
    Py_ssize_t tail  # live lanes of the tail row
    Py_ssize_t slots


cdef Layout make_layout(Py_ssize_t n) except *:
    if n < LANES:
        raise ValueError(f"n must be at least {<int>LANES}, got {n}")
    return Layout(n, n // LANES, n % LANES, (n // LANES + 1) * LANES)


cdef inline Py_ssize_t slot_of(Layout layout, Py_ssize_t point) noexcept nogil:
    if point >= layout.rows * LANES:
        return point
    return point % layout.rows * LANES + point // layout.rows


cdef inline Py_ssize_t first_point(Layout layout, Py_ssize_t row) noexcept nogil:
    return row if row < layout.rows else row * LANES


cdef inline Py_ssize_t lane_spacing(Layout layout, Py_ssize_t row) noexcept nogil:
    return layout.rows if row < layout.rows else 1


cdef inline Py_ssize_t live_lanes(Layout layout, Py_ssize_t row) noexcept nogil:
    return LANES if row < layout.rows else layout.tail


cdef inline void load_row(const double* row, f64x* vectors) noexcept nogil:
    cdef Py_ssize_t group
    for group in range(LANES // WIDTH64):
        vectors[group] = load64(row + group * WIDTH64)


cdef inline void store_row(double* row, const f64x* vectors) noexcept nogil:
    cdef Py_ssize_t group
    for group in range(LANES // WIDTH64):
        store64(row + group * WIDTH64, vectors[group])


cdef inline void gather_rows(
    Layout layout, const double* points, Py_ssize_t first, Py_ssize_t count, double* rows,
) noexcept nogil:
    """Fill `count` rows from values in the order of x."""
    cdef Py_ssize_t group, row, lane
    cdef Py_ssize_t spacing = lane_spacing(layout, first)
    cdef const double* source = points + first_point(layout, first)
    if first == layout.rows:
        for lane in range(layout.tail):
            rows[lane] = source[lane * spacing]
        return
    # A few lanes at a time, so that the compiler can store them as one vector.
    for group in range(LANES // GATHERED):
        for row in range(count):
            for lane in range(GATHERED):
                rows[row * LANES + lane] = source[lane * spacing + row]
        source += GATHERED * spacing
        rows += GATHERED


ctypedef fused sample:
    float
    double


cdef inline void scatter_rows(
    Layout layout, const sample* rows, Py_ssize_t first, Py_ssize_t count, double* points,
) noexcept nogil:
    """Undo gather_rows."""
    cdef Py_ssize_t row, lane
    cdef Py_ssize_t spacing = lane_spacing(layout, first)
    cdef double* target = points + first_point(layout, first)
    for lane in range(live_lanes(layout, first)):
        for row in range(count):
            target[lane * spacing + row] = rows[row * LANES + lane]


cdef inline void transpose(f32x* block) noexcept nogil:
    """Transpose WIDTH32 vectors. Each perfect shuffle rotates an element's index by one bit."""
    cdef f32x zipped[2 * WIDTH32]
    cdef Py_ssize_t index, width = WIDTH32
    while width > 1:
        for index in range(WIDTH32 // 2):
            zip32(block[index], block[index + WIDTH32 // 2], zipped + 2 * index)
        for index in range(WIDTH32):
            block[index] = zipped[index]
        width //= 2


cdef inline void interleave_complex(
    Layout layout, const float* points, float* real, float* imaginary,
) noexcept nogil:
    """Part complex values into two fields. Each array needs WIDTH32 rows to spare."""
    cdef f32x block[WIDTH32]
    cdef Py_ssize_t spacing = 2 * layout.rows
    cdef Py_ssize_t column, first, group, index, lane
    cdef float* part
    for column in range((spacing + WIDTH32 - 1) // WIDTH32):
        first = column * WIDTH32
        for group in range(LANES // WIDTH32):
            lane = group * WIDTH32
            for index in range(WIDTH32):
                block[index] = load32(points + (lane + index) * spacing + first)
            transpose(block)
            for index in range(WIDTH32):
                part = imaginary if (first + index) & 1 else real
                store32(part + ((first + index) >> 1) * LANES + lane, block[index])
    first = layout.rows * LANES
    for lane in range(LANES):
        real[first + lane] = points[2 * (first + lane)] if lane < layout.tail else 0
        imaginary[first + lane] = points[2 * (first + lane) + 1] if lane < layout.tail else 0


cdef inline Py_ssize_t tile_rows(Layout layout, Py_ssize_t first) noexcept nogil:
    """Count the rows of the tile that starts at row `first`; the tail is a tile of one."""
    return 1 if first == layout.rows else min(<Py_ssize_t>TILE_ROWS, layout.rows - first)


cdef void interleave(Layout layout, const double* points, double* slots) noexcept nogil:
    cdef Py_ssize_t first = 0
    while first <= layout.rows:
        gather_rows(layout, points, first, tile_rows(layout, first), slots + first * LANES)
        first += tile_rows(layout, first)


cdef void deinterleave(Layout layout, const double* slots, double* points) noexcept nogil:
    cdef Py_ssize_t first = 0
    while first <= layout.rows:
        scatter_rows(layout, slots + first * LANES, first, tile_rows(layout, first), points)
        first += tile_rows(layout, first)


cdef int require_length(str name, Py_ssize_t found, Py_ssize_t expected) except -1:
    if found != expected:
        raise ValueError(f"{name} must have length {expected}, got {found}")
    return 0


cdef class Workspace:
    """Owns zeroed, aligned blocks of memory for as long as it lives."""

    cdef list blocks

    def __cinit__(self):
        self.blocks = []

    cdef void* allocate(self, Py_ssize_t size) except NULL:
        cdef bytearray block = bytearray(size + CACHE_LINE - 1)
        cdef char* start = block
        cdef size_t skipped = (-<size_t>start) % CACHE_LINE
        self.blocks.append(block)
        fence_off(start, skipped)
        fence_off(start + skipped + size, CACHE_LINE - 1 - skipped)
        return start + skipped

    cdef double* doubles(self, Py_ssize_t count) except NULL:
        return <double*>self.allocate(count * sizeof(double))

    cdef float* floats(self, Py_ssize_t count) except NULL:
        return <float*>self.allocate(count * sizeof(float))

    cdef double* copy_of(self, const double[::1] values) except NULL:
        cdef double* copy = self.doubles(values.shape[0])
        memcpy(copy, &values[0], values.shape[0] * sizeof(double))
        return copy
