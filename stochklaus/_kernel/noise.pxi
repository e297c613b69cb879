# Sources of the increments dW. For each step in turn, a source is asked to
# `draw` once and then to `fill` its tile with some rows at a time, in any order.

cdef enum:
    UNROLL = 8  # independent sums, to hide the latency of a multiply-add
    OVERRUN = UNROLL * WIDTH32


cdef struct Tile:
    float* drawn
    double* supplied  # NULL unless the increments are the caller's own


cdef inline f64x increment_at(Tile tile, Py_ssize_t slot) noexcept nogil:
    if tile.supplied != NULL:
        return load64(tile.supplied + slot)
    return load_widened(tile.drawn + slot)


cdef class Noise(Workspace):
    """No noise: leaves the tile at zero. The base of the other sources."""

    cdef Layout layout
    cdef Generators generators
    cdef Tile tile

    def __init__(self, Py_ssize_t n):
        self.layout = make_layout(n)
        self.tile.drawn = self.floats(TILE + OVERRUN)

    cdef void draw(self, int64_t step) noexcept nogil:
        pass

    cdef void fill(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        pass

    cdef Generators* generators_at(self, int64_t step) noexcept:
        return &self.generators

    def save(self, int64_t step, uint64_t[::1] out):
        """Copy out what `restore` needs to go on with `step`, the next to be drawn."""
        require_length("out", out.shape[0], GENERATOR_WORDS)
        memcpy(&out[0], self.generators_at(step), sizeof(Generators))

    def restore(self, int64_t step, const uint64_t[::1] generators):
        """Set the generators, ready to draw `step`."""
        copy_generators(generators, &self.generators)

    def sample(self, int64_t step, double[:, ::1] out):
        """Draw one step for each row of `out`, from `step` on, in the order of x."""
        require_length("a row of out", out.shape[1], self.layout.n)
        cdef Py_ssize_t index, first, count
        cdef uint64_t mode
        with nogil:
            mode = flush_subnormals()
            for index in range(out.shape[0]):
                self.draw(step + index)
                first = 0
                while first <= self.layout.rows:
                    count = tile_rows(self.layout, first)
                    self.fill(first, count)
                    scatter_rows(self.layout, self.tile.drawn, first, count, &out[index, 0])
                    first += count
            restore_float_mode(mode)


@cython.final
cdef class SuppliedNoise(Noise):
    """The caller's own increments, one row for each step."""

    cdef const double[:, ::1] increments
    cdef const double* current

    def __init__(self, const double[:, ::1] increments):
        Noise.__init__(self, increments.shape[1])
        self.increments = increments
        self.tile.supplied = self.doubles(TILE)

    cdef void draw(self, int64_t step) noexcept nogil:
        self.current = &self.increments[step, 0]

    cdef void fill(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        gather_rows(self.layout, self.current, first, count, self.tile.supplied)


cdef inline void moving_average(
    const float* white, Py_ssize_t stride, const float* taps, Py_ssize_t tap_count, Py_ssize_t size,
    float* out,
) noexcept nogil:
    """Set out[i] to the sum of taps[j] white[i - j stride]; may run OVERRUN past `size`."""
    cdef f32x sums[UNROLL]
    cdef f32x weight
    cdef Py_ssize_t block, tap, part
    cdef const float* source
    for block in range((size + OVERRUN - 1) // OVERRUN):
        source = white + block * OVERRUN
        weight = all32(taps[0])
        for part in range(UNROLL):
            sums[part] = weight * load32(source + part * WIDTH32)
        for tap in range(1, tap_count):
            source -= stride
            weight = all32(taps[tap])
            for part in range(UNROLL):
                sums[part] = fma32(weight, load32(source + part * WIDTH32), sums[part])
        for part in range(UNROLL):
            store32(out + block * OVERRUN + part * WIDTH32, sums[part])


@cython.final
cdef class StencilNoise(Noise):
    """dW_i = sum of taps[j] z_(i-j), for independent normals z on the circle."""

    cdef float* taps
    cdef Py_ssize_t tap_count
    cdef float* white  # row 0, with the points before each stretch in the rows above
    cdef float* tail  # the same for the tail row
    cdef Py_ssize_t* borrowed  # the slot that each entry of those two borders copies

    def __init__(self, Py_ssize_t n, const double[::1] taps):
        Noise.__init__(self, n)
        if taps.shape[0] < 1:
            raise ValueError("taps must not be empty")
        cdef Layout layout = self.layout
        cdef Py_ssize_t border = (taps.shape[0] - 1) * LANES
        cdef Py_ssize_t entry, back, lane
        self.tap_count = taps.shape[0]
        self.taps = self.floats(self.tap_count)
        for entry in range(self.tap_count):
            self.taps[entry] = <float>taps[entry]
        self.white = self.floats(border + layout.slots + LANES + OVERRUN) + border
        self.tail = self.floats(border + LANES + OVERRUN) + border
        self.borrowed = <Py_ssize_t*>self.allocate((2 * border + LANES) * sizeof(Py_ssize_t))
        for entry in range(border + LANES):
            back = (self.tap_count - 1 - entry // LANES) % n
            lane = entry % LANES
            if entry < border:
                self.borrowed[entry] = slot_of(layout, (lane * layout.rows + n - back) % n)
            self.borrowed[border + entry] = slot_of(
                layout, (LANES * layout.rows + lane + n - back) % n
            )

    cdef void draw(self, int64_t step) noexcept nogil:
        draw_normals(&self.generators, self.white, (self.layout.n + PAIR - 1) // PAIR)
        self.wrap()

    cdef inline void wrap(self) noexcept nogil:
        cdef Py_ssize_t border = (self.tap_count - 1) * LANES
        cdef Py_ssize_t entry
        for entry in range(border):
            self.white[entry - border] = self.white[self.borrowed[entry]]
        if self.layout.tail:
            for entry in range(border + LANES):
                self.tail[entry - border] = self.white[self.borrowed[border + entry]]

    cdef void fill(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        cdef const float* white = self.white + first * LANES
        if first == self.layout.rows:
            white = self.tail
        moving_average(white, LANES, self.taps, self.tap_count, count * LANES, self.tile.drawn)


ctypedef void (*Execute)(void* plan, void* source, void* target) noexcept nogil


cdef class PairedNoise(Noise):
    """A sampler whose every complex field gives two steps. `plan` is a fft_plan.Plan."""

    cdef object plan
    cdef Execute execute
    cdef void* fftw_plan
    cdef float* spectrum  # and after the transform, the field's two parts, interleaved
    cdef float* field
    cdef Py_ssize_t pairs
    cdef Py_ssize_t part_size
    cdef Py_ssize_t part  # 0 for the real part, 1 for the imaginary
    cdef Generators before_transform

    def __init__(self, Py_ssize_t n, plan, Py_ssize_t spare):
        Noise.__init__(self, n)
        self.plan = plan
        self.execute = <Execute><size_t>plan.execute_address
        self.fftw_plan = <void*><size_t>plan.plan_address
        self.pairs = (2 * n + PAIR - 1) // PAIR
        self.part_size = self.layout.slots + WIDTH32 * LANES
        self.spectrum = self.floats(2 * (self.part_size + spare))
        self.field = self.floats(2 * (self.part_size + spare))

    cdef void make_field(self) noexcept nogil:
        pass

    cdef void transform(self) noexcept nogil:
        self.before_transform = self.generators
        self.make_field()
        interleave_complex(self.layout, self.field, self.spectrum, self.spectrum + self.part_size)

    cdef void draw(self, int64_t step) noexcept nogil:
        self.part = step % 2
        if self.part == 0:
            self.transform()

    cdef void fill(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        self.tile.drawn = self.spectrum + self.part * self.part_size + first * LANES

    cdef Generators* generators_at(self, int64_t step) noexcept:
        return &self.before_transform if step % 2 else &self.generators

    def restore(self, int64_t step, const uint64_t[::1] generators):
        """Set the generators, and redo the transform whose second half `step` uses."""
        cdef uint64_t mode
        copy_generators(generators, &self.generators)
        if step % 2:
            mode = flush_subnormals()
            self.transform()
            restore_float_mode(mode)


@cython.final
cdef class FourierNoise(PairedNoise):
    """Circulant embedding: the transform of scaled normals."""

    cdef float* amplitudes

    def __init__(self, const double[::1] amplitudes, plan):
        cdef Py_ssize_t entry, n = amplitudes.shape[0]
        require_length("the plan", plan.n, n)
        PairedNoise.__init__(self, n, plan, 0)
        self.amplitudes = self.floats(self.pairs * PAIR)
        for entry in range(2 * n):
            self.amplitudes[entry] = <float>amplitudes[entry // 2]

    cdef void make_field(self) noexcept nogil:
        cdef Py_ssize_t tile, pairs, entry
        cdef float* normals
        cdef const float* amplitudes
        for tile in range((self.pairs * PAIR + TILE - 1) // TILE):
            normals = self.spectrum + tile * TILE
            amplitudes = self.amplitudes + tile * TILE
            pairs = min(self.pairs - tile * TILE // PAIR, <Py_ssize_t>(TILE // PAIR))
            draw_normals(&self.generators, normals, pairs)
            for entry in range(pairs * PAIR):
                normals[entry] *= amplitudes[entry]
        self.execute(self.fftw_plan, self.spectrum, self.field)


@cython.final
cdef class BlockNoise(PairedNoise):
    """Filters normals in overlapping blocks of a fast size, for an n that has none.

    `gains` is the real, even transform of a filter that reaches `reach` points each way,
    over the block's size.
    """

    cdef float* gains
    cdef float* block
    cdef float* modes
    cdef Py_ssize_t size
    cdef Py_ssize_t reach

    def __init__(self, Py_ssize_t n, const double[::1] gains, Py_ssize_t reach, plan):
        cdef Py_ssize_t entry
        self.size = gains.shape[0]
        self.reach = reach
        require_length("the plan", plan.n, self.size)
        if not 0 < 4 * reach <= min(self.size, n):
            raise ValueError("the filter must be short beside the block and the circle")
        PairedNoise.__init__(self, n, plan, self.size)
        self.gains = self.floats(2 * self.size)
        self.block = self.floats(2 * self.size)
        self.modes = self.floats(2 * self.size)
        for entry in range(2 * self.size):
            # Conjugating between the transforms turns the second into an inverse.
            self.gains[entry] = <float>(gains[entry // 2] * (-1 if entry % 2 else 1))

    cdef void make_field(self) noexcept nogil:
        cdef Py_ssize_t n = self.layout.n, kept = self.size - 2 * self.reach
        cdef Py_ssize_t index, entry
        cdef float* modes = self.modes
        cdef const float* gains = self.gains
        draw_normals(&self.generators, self.spectrum, self.pairs)
        memcpy(self.spectrum + 2 * n, self.spectrum, 4 * self.reach * sizeof(float))
        memset(self.spectrum + 2 * n + 4 * self.reach, 0, 2 * kept * sizeof(float))
        for index in range((n + kept - 1) // kept):
            memcpy(self.block, self.spectrum + 2 * index * kept, 2 * self.size * sizeof(float))
            self.execute(self.fftw_plan, self.block, modes)
            for entry in range(2 * self.size):
                modes[entry] *= gains[entry]
            self.execute(self.fftw_plan, modes, self.block)
            memcpy(
                self.field + 2 * index * kept, self.block + 2 * self.reach, 2 * kept * sizeof(float)
            )
