# Sources of the increments on a plane, which is a stack of lines.
#
# Their only state is a key. Each band of lines gets generators of its own for
# each step, so bands can be drawn in any order and on any thread.

cdef inline uint64_t mixed(uint64_t word) noexcept nogil:
    """Return the output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9ULL
    word = (word ^ (word >> 27)) * 0x94D049BB133111EBULL
    return word ^ (word >> 31)


cdef void derive(
    const Generators* key, int64_t step, Py_ssize_t band, Generators* out,
) noexcept nogil:
    cdef uint64_t salt = mixed(<uint64_t>step * MOST_BANDS + band + 1)
    cdef Py_ssize_t index
    for index in range(GENERATORS):
        out.a[index] = mixed(key.a[index] + salt)
        out.b[index] = mixed(key.b[index] + salt)
        out.c[index] = mixed(key.c[index] + salt)
        out.counter[index] = 1


cdef enum:
    MOST_BANDS = 16
    BAND_LINES = 128


cdef inline Py_ssize_t band_count(Py_ssize_t lines) noexcept nogil:
    """Return an even number, or 1. It does not depend on the threads, and nor do the bits."""
    return min(max((lines + BAND_LINES) // (2 * BAND_LINES) * 2, 1), <Py_ssize_t>MOST_BANDS)


cdef inline Py_ssize_t band_start(Py_ssize_t lines, Py_ssize_t band) noexcept nogil:
    return lines * band // band_count(lines)


cdef inline int direction_of(int64_t step) noexcept nogil:
    """Return the way in which a step goes through the lines."""
    return BACKWARD if step % 2 else FORWARD


cdef inline Py_ssize_t onward(int direction) noexcept nogil:
    return 1 if direction == FORWARD else -1


cdef class PlaneNoise(Noise):
    """After a step's `draw`, each band is entered, and its lines are drawn in that step's order."""

    cdef Py_ssize_t lines

    def __init__(self, Py_ssize_t lines, Py_ssize_t n):
        Noise.__init__(self, n)
        self.lines = make_layout(lines).n

    cdef void enter_band(self, int64_t step, Py_ssize_t band) noexcept nogil:
        pass

    cdef void draw_line(self, Py_ssize_t band) noexcept nogil:
        pass

    cdef Tile chunk(
        self, Py_ssize_t band, Py_ssize_t line, Py_ssize_t first, Py_ssize_t rows,
    ) noexcept nogil:
        """Return some rows of the line that was drawn last."""
        return self.tile

    cdef void sample_band(self, int64_t step, Py_ssize_t band, double* out) noexcept nogil:
        cdef Py_ssize_t start = band_start(self.lines, band)
        cdef Py_ssize_t stop = band_start(self.lines, band + 1)
        cdef Py_ssize_t row, line, first, rows
        self.enter_band(step, band)
        for row in range(stop - start):
            line = start + row if direction_of(step) == FORWARD else stop - 1 - row
            self.draw_line(band)
            first = 0
            while first < self.layout.rows + (self.layout.tail > 0):
                rows = chunk_rows(self.layout, first)
                scatter_rows(
                    self.layout, self.chunk(band, line, first, rows).drawn, first, rows,
                    out + line * self.layout.n,
                )
                first += rows

    def sample(self, int64_t step, double[:, ::1] out):
        """Draw one step for each row of `out`, from `step` on, in the order of (y, x)."""
        require_length("a row of out", out.shape[1], self.lines * self.layout.n)
        cdef Py_ssize_t index, band
        cdef uint64_t mode
        with nogil:
            mode = flush_subnormals()
            for index in range(out.shape[0]):
                self.draw(step + index)
                for band in range(band_count(self.lines)):
                    self.sample_band(step + index, band, &out[index, 0])
            restore_float_mode(mode)


@cython.final
cdef class SuppliedPlaneNoise(PlaneNoise):
    """The caller's own increments, one row for each step."""

    cdef const double[:, ::1] increments
    cdef const double* current

    def __init__(self, Py_ssize_t lines, const double[:, ::1] increments):
        PlaneNoise.__init__(self, lines, increments.shape[1] // lines)
        self.increments = increments
        self.tile.supplied = self.doubles(band_count(lines) * CHUNK)

    cdef void draw(self, int64_t step) noexcept nogil:
        self.current = &self.increments[step, 0]

    cdef Tile chunk(
        self, Py_ssize_t band, Py_ssize_t line, Py_ssize_t first, Py_ssize_t rows,
    ) noexcept nogil:
        cdef double* room = self.tile.supplied + band * CHUNK
        gather_rows(self.layout, self.current + line * self.layout.n, first, rows, room)
        return Tile(NULL, room)


cdef struct Window:
    # The latest lines of normals that a band has drawn. It runs on into the bands ahead.
    float* lines  # a ring
    Py_ssize_t drawn
    Py_ssize_t band  # whose generators are in use,
    Py_ssize_t left  # for this many more lines
    int64_t step


@cython.final
cdef class StencilPlaneNoise(PlaneNoise):
    """A moving average along y as each line is drawn, and one along x as it is used."""

    cdef list kept
    cdef void* along[MOST_BANDS]
    cdef Window* windows[MOST_BANDS]
    cdef float* taps  # twice over, so that they can start anywhere in the ring
    cdef Py_ssize_t tap_count, stride

    def __init__(self, Py_ssize_t lines, Py_ssize_t n, const double[::1] across, along):
        cdef Py_ssize_t index
        PlaneNoise.__init__(self, lines, n)
        self.tap_count = across.shape[0]
        require_length("across", self.tap_count, max(self.tap_count, 1))
        self.stride = self.layout.slots + LANES
        if self.tap_count == 1:
            along = along * across[0]
        self.kept = [StencilNoise(n, along) for _ in range(band_count(lines))]
        for index in range(len(self.kept)):
            self.along[index] = <void*>self.kept[index]
            self.windows[index] = <Window*>self.allocate(sizeof(Window))
            self.windows[index].lines = self.floats(self.tap_count * self.stride + OVERRUN)
        self.taps = self.floats(2 * self.tap_count)
        for index in range(2 * self.tap_count):
            self.taps[index] = <float>across[index % self.tap_count]

    cdef inline void draw_white(self, Py_ssize_t band, float* out) noexcept nogil:
        cdef Window* window = self.windows[band]
        cdef Generators* generators = &(<StencilNoise>self.along[band]).generators
        cdef Py_ssize_t count
        if window.left == 0:
            count = band_count(self.lines)
            window.band = (window.band + onward(direction_of(window.step)) + count) % count
            window.left = band_start(self.lines, window.band + 1)
            window.left -= band_start(self.lines, window.band)
            derive(&self.generators, window.step, window.band, generators)
        draw_normals(generators, out, (self.layout.n + PAIR - 1) // PAIR)
        window.left -= 1
        window.drawn += 1

    cdef void enter_band(self, int64_t step, Py_ssize_t band) noexcept nogil:
        cdef Window* window = self.windows[band]
        window[0] = Window(window.lines, 0, band - onward(direction_of(step)), 0, step)
        while window.drawn < self.tap_count - 1:
            self.draw_white(band, window.lines + window.drawn * self.stride)

    cdef void draw_line(self, Py_ssize_t band) noexcept nogil:
        cdef Window* window = self.windows[band]
        cdef float* white = (<StencilNoise>self.along[band]).white
        cdef Py_ssize_t newest
        if self.tap_count == 1:
            self.draw_white(band, white)
        else:
            newest = window.drawn % self.tap_count
            self.draw_white(band, window.lines + newest * self.stride)
            moving_average(
                window.lines + (self.tap_count - 1) * self.stride, self.stride,
                self.taps + newest + 1, self.tap_count, self.layout.n, white,
            )
        (<StencilNoise>self.along[band]).wrap()

    cdef Tile chunk(
        self, Py_ssize_t band, Py_ssize_t line, Py_ssize_t first, Py_ssize_t rows,
    ) noexcept nogil:
        (<StencilNoise>self.along[band]).fill(first, rows)
        return (<StencilNoise>self.along[band]).tile


@cython.final
cdef class FourierPlaneNoise(PlaneNoise):
    """Circulant embedding: one complex 2-D transform of scaled normals gives two steps."""

    cdef object plan
    cdef Execute execute
    cdef void* fftw_plan
    cdef const double[::1] across
    cdef float* along
    cdef float* spectrum  # and after the transform, the field's two parts
    cdef float* field
    cdef Py_ssize_t part_size
    cdef Py_ssize_t part
    cdef int64_t drawn_pair

    def __init__(self, const double[::1] across, const double[::1] along, plan):
        cdef Py_ssize_t index
        PlaneNoise.__init__(self, across.shape[0], along.shape[0])
        require_length("the plan", plan.n, self.lines * self.layout.n)
        self.plan = plan
        self.execute = <Execute><size_t>plan.execute_address
        self.fftw_plan = <void*><size_t>plan.plan_address
        self.across = across
        self.along = self.floats(2 * self.layout.n)
        for index in range(2 * self.layout.n):
            self.along[index] = <float>along[index // 2]
        self.part_size = self.lines * self.layout.slots + WIDTH32 * LANES
        self.spectrum = self.floats(2 * self.part_size)
        self.field = self.floats(2 * self.part_size)
        self.drawn_pair = -1

    def restore(self, int64_t step, const uint64_t[::1] generators):
        """Set the key."""
        copy_generators(generators, &self.generators)
        self.drawn_pair = -1

    cdef void draw(self, int64_t step) noexcept nogil:
        cdef Py_ssize_t line, index, size = 2 * self.layout.n
        cdef Generators generators
        cdef float* values
        cdef float across
        self.part = step % 2
        if self.drawn_pair == step // 2:
            return
        self.drawn_pair = step // 2
        derive(&self.generators, self.drawn_pair, 0, &generators)
        for line in range(self.lines):
            values = self.spectrum + line * size
            across = <float>self.across[line]
            draw_normals(&generators, values, (size + PAIR - 1) // PAIR)
            for index in range(size):
                values[index] *= across * self.along[index]
        self.execute(self.fftw_plan, self.spectrum, self.field)
        for line in range(self.lines):
            values = self.spectrum + line * self.layout.slots
            interleave_complex(
                self.layout, self.field + line * size, values, values + self.part_size
            )

    cdef Tile chunk(
        self, Py_ssize_t band, Py_ssize_t line, Py_ssize_t first, Py_ssize_t rows,
    ) noexcept nogil:
        return Tile(
            self.spectrum + self.part * self.part_size + line * self.layout.slots + first * LANES,
            NULL,
        )
