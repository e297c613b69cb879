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


cdef class PlaneNoise(Noise):
    """For each step, `draw` and then `draw_band` for every band come before any `line`."""

    cdef Py_ssize_t lines
    cdef int64_t bands_drawn  # for this step

    def __init__(self, Py_ssize_t lines, Py_ssize_t n):
        Noise.__init__(self, n)
        self.lines = make_layout(lines).n
        self.bands_drawn = -1

    cdef void draw_band(self, int64_t step, Py_ssize_t band) noexcept nogil:
        pass

    cdef Tile line(
        self, Py_ssize_t line, Py_ssize_t first, Py_ssize_t rows, void* room,
    ) noexcept nogil:
        """Return a chunk of a line. `room` holds CHUNK doubles, for the source to use."""
        return self.tile

    def restore(self, int64_t step, const uint64_t[::1] generators):
        """Set the key."""
        copy_generators(generators, &self.generators)
        self.bands_drawn = -1

    def sample(self, int64_t step, double[:, ::1] out):
        """Draw one step for each row of `out`, from `step` on, in the order of (y, x)."""
        require_length("a row of out", out.shape[1], self.lines * self.layout.n)
        cdef double* room = self.doubles(CHUNK)
        cdef Py_ssize_t index, line, first, rows
        cdef uint64_t mode
        with nogil:
            mode = flush_subnormals()
            for index in range(out.shape[0]):
                self.draw(step + index)
                for line in range(band_count(self.lines)):
                    self.draw_band(step + index, line)
                self.bands_drawn = step + index
                for line in range(self.lines):
                    first = 0
                    while first < self.layout.rows + (self.layout.tail > 0):
                        rows = chunk_rows(self.layout, first)
                        scatter_rows(
                            self.layout, self.line(line, first, rows, room).drawn, first, rows,
                            &out[index, line * self.layout.n],
                        )
                        first += rows
            restore_float_mode(mode)


@cython.final
cdef class SuppliedPlaneNoise(PlaneNoise):
    """The caller's own increments, one row for each step."""

    cdef const double[:, ::1] increments
    cdef const double* current

    def __init__(self, Py_ssize_t lines, const double[:, ::1] increments):
        PlaneNoise.__init__(self, lines, increments.shape[1] // lines)
        self.increments = increments

    cdef void draw(self, int64_t step) noexcept nogil:
        self.current = &self.increments[step, 0]

    cdef Tile line(
        self, Py_ssize_t line, Py_ssize_t first, Py_ssize_t rows, void* room,
    ) noexcept nogil:
        memset(room, 0, LANES * sizeof(double))
        gather_rows(self.layout, self.current + line * self.layout.n, first, rows, <double*>room)
        return Tile(NULL, <double*>room)


@cython.final
cdef class StencilPlaneNoise(PlaneNoise):
    """A moving average along x as each line is drawn, and one along y as it is used."""

    cdef list kept
    cdef void* along[MOST_BANDS]
    cdef float* shaped
    cdef float* taps
    cdef Py_ssize_t tap_count

    def __init__(self, Py_ssize_t lines, Py_ssize_t n, const double[::1] across, along):
        cdef Py_ssize_t index
        PlaneNoise.__init__(self, lines, n)
        require_length("across", across.shape[0], max(across.shape[0], 1))
        self.kept = [StencilNoise(n, along) for _ in range(band_count(lines))]
        for index in range(len(self.kept)):
            self.along[index] = <void*>self.kept[index]
        self.shaped = self.floats(lines * self.layout.slots + OVERRUN)
        self.tap_count = across.shape[0]
        self.taps = self.floats(self.tap_count)
        for index in range(self.tap_count):
            self.taps[index] = <float>across[index]

    cdef void draw_band(self, int64_t step, Py_ssize_t band) noexcept nogil:
        cdef Layout layout = self.layout
        cdef Py_ssize_t line, index, first, rows
        derive(&self.generators, step, band, &(<StencilNoise>self.along[band]).generators)
        for line in range(band_start(self.lines, band), band_start(self.lines, band + 1)):
            (<StencilNoise>self.along[band]).draw(step)
            for index in range(tile_count(layout)):
                first = tile_start(layout, index, FORWARD)
                rows = tile_rows(layout, first)
                (<StencilNoise>self.along[band]).fill(first, rows)
                memcpy(
                    self.shaped + line * layout.slots + first * LANES,
                    (<StencilNoise>self.along[band]).tile.drawn, rows * LANES * sizeof(float),
                )

    cdef Tile line(
        self, Py_ssize_t line, Py_ssize_t first, Py_ssize_t rows, void* room,
    ) noexcept nogil:
        cdef float* out = <float*>room
        cdef const float* source
        cdef f32x weight, total
        cdef Py_ssize_t tap, index
        for tap in range(self.tap_count):
            source = self.shaped + line * self.layout.slots + first * LANES
            weight = all32(self.taps[tap])
            for index in range(rows * LANES // WIDTH32):
                total = load32(out + index * WIDTH32) if tap else all32(0.0)
                store32(
                    out + index * WIDTH32, fma32(weight, load32(source + index * WIDTH32), total)
                )
            line = (line or self.lines) - 1
        return Tile(out, NULL)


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

    cdef void draw(self, int64_t step) noexcept nogil:
        cdef Py_ssize_t line, index, size = 2 * self.layout.n
        cdef Generators generators
        cdef float* values
        cdef float across
        self.part = step % 2
        if self.bands_drawn >= 0 and self.drawn_pair == step // 2:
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

    cdef Tile line(
        self, Py_ssize_t line, Py_ssize_t first, Py_ssize_t rows, void* room,
    ) noexcept nogil:
        return Tile(
            self.spectrum + self.part * self.part_size + line * self.layout.slots + first * LANES,
            NULL,
        )
