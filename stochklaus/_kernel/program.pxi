# Reactions without a compiler: a short program over registers, each of which
# holds a chunk of points. An instruction is one vector loop over the chunk.

cdef enum:
    CHUNK_ROWS = 16  # so that all the registers stay in L1
    CHUNK = CHUNK_ROWS * LANES


cdef enum Operation:
    # In the order of OPERATIONS. a, b and c are registers, and k the constants.
    SUM1  # k0 + k1 a
    SUM2  # k0 + k1 a + k2 b
    SUM3  # k0 + k1 a + k2 b + k3 c
    MULTIPLY2  # a b
    MULTIPLY3  # a b c
    TIMES_SQUARE  # a b b
    DIVIDE  # a b / (c + k0)
    SQRT
    ABS
    MIN
    MAX
    EXP
    LOG
    TANH
    SIN
    COS
    POWER
    KICKED  # k0 + (k1 + k3 c) a + k2 b, for a noise c. It only ends a segment.


OPERATIONS = (
    "sum1", "sum2", "sum3", "multiply2", "multiply3", "times_square", "divide", "sqrt", "abs",
    "min", "max", "exp", "log", "tanh", "sin", "cos", "power", "kicked",
)


cdef struct Instruction:
    int operation
    int result
    int a
    int b
    int c
    double k[4]


cdef inline f64x exp64(f64x x) noexcept nogil:
    """Return exp(x) to rounding, for |x| up to 708."""
    cdef f64x rounder = all64(6755399441055744.0)  # adding 1.5 * 2^52 rounds to a whole number
    x = min64(all64(708.0), max64(all64(-708.0), x))
    cdef f64x shifted = fma64(x, all64(1.4426950408889634), rounder)
    cdef f64x whole = shifted - rounder
    cdef f64x series = all64(1.0 / 6227020800.0)
    cdef double coefficient = 1.0 / 6227020800.0
    cdef int power
    # log(2) in two parts, the first with few enough bits for its product to be exact.
    x = fma64(whole, all64(-0.693145751953125), x)
    x = fma64(whole, all64(-1.4286068203094173e-6), x)
    for power in range(13, 0, -1):  # Taylor's series
        coefficient *= power
        series = fma64(series, x, all64(coefficient))
    return series * from_bits64((bits64(shifted) + all_u64(1023)) << 52)


cdef inline f64x vector_result(
    int operation, const double* a, const double* b, const double* c, const f64x* k,
) noexcept nogil:
    if operation == SUM1:
        return fma64(k[1], load64(a), k[0])
    if operation == SUM2:
        return fma64(k[2], load64(b), fma64(k[1], load64(a), k[0]))
    if operation == SUM3:
        return fma64(k[3], load64(c), fma64(k[2], load64(b), fma64(k[1], load64(a), k[0])))
    if operation == MULTIPLY2:
        return load64(a) * load64(b)
    if operation == MULTIPLY3:
        return load64(a) * (load64(b) * load64(c))
    if operation == TIMES_SQUARE:
        return load64(a) * (load64(b) * load64(b))
    if operation == DIVIDE:
        return load64(a) * load64(b) / (load64(c) + k[0])
    if operation == SQRT:
        return sqrt64(load64(a))
    if operation == ABS:
        return from_bits64(bits64(load64(a)) << 1 >> 1)
    if operation == EXP:
        return exp64(load64(a))
    # Adding 0 a keeps a NaN, which min and max would drop.
    if operation == MIN:
        return fma64(all64(0.0), load64(a), min64(load64(a), load64(b)))
    return fma64(all64(0.0), load64(a), max64(load64(a), load64(b)))


cdef inline void vector_loop(
    int operation, const Instruction* one, double** registers, Py_ssize_t rows,
) noexcept nogil:
    cdef const double* a = registers[one.a]
    cdef const double* b = registers[one.b]
    cdef const double* c = registers[one.c]
    cdef double* result = registers[one.result]
    cdef f64x k[4]
    cdef Py_ssize_t row, group, slot
    for slot in range(4):
        k[slot] = all64(one.k[slot])
    for row in range(rows):
        for group in range(LANES // WIDTH64):
            slot = row * LANES + group * WIDTH64
            store64(result + slot, vector_result(operation, a + slot, b + slot, c + slot, k))


cdef void scalar_loop(const Instruction* one, double** registers, Py_ssize_t rows) noexcept nogil:
    cdef const double* a = registers[one.a]
    cdef double* result = registers[one.result]
    cdef Py_ssize_t slot
    for slot in range(rows * LANES):
        if one.operation == LOG:
            result[slot] = log(a[slot])
        elif one.operation == TANH:
            result[slot] = tanh(a[slot])
        elif one.operation == SIN:
            result[slot] = sin(a[slot])
        elif one.operation == COS:
            result[slot] = cos(a[slot])
        else:
            result[slot] = pow(a[slot], registers[one.b][slot])


cdef void execute(const Instruction* one, double** registers, Py_ssize_t rows) noexcept nogil:
    # A constant operation gives each case a loop of its own.
    if one.operation == SUM1:
        vector_loop(SUM1, one, registers, rows)
    elif one.operation == SUM2:
        vector_loop(SUM2, one, registers, rows)
    elif one.operation == SUM3:
        vector_loop(SUM3, one, registers, rows)
    elif one.operation == MULTIPLY2:
        vector_loop(MULTIPLY2, one, registers, rows)
    elif one.operation == MULTIPLY3 and one.b == one.c:
        vector_loop(TIMES_SQUARE, one, registers, rows)
    elif one.operation == MULTIPLY3:
        vector_loop(MULTIPLY3, one, registers, rows)
    elif one.operation == DIVIDE:
        vector_loop(DIVIDE, one, registers, rows)
    elif one.operation == EXP:
        vector_loop(EXP, one, registers, rows)
    elif one.operation < EXP:
        vector_loop(one.operation, one, registers, rows)
    else:
        scalar_loop(one, registers, rows)


@cython.final
cdef class Program(Workspace):
    """The instructions and registers of a compiled model (see _dynamics/compiler.py).

    The registers are the fields, the noises, the maps, the forcing, the means, and then
    the rest. Each segment ends with an instruction that is not run, but that names its
    results. There is a segment for each mean, and then those of the step.
    """

    cdef Instruction* code
    cdef Py_ssize_t* ends
    cdef double** registers
    cdef Tile tiles[MOST_FIELDS]  # the noises' chunks,
    cdef bint is_widened[MOST_FIELDS]  # and whether an instruction reads each from its register
    cdef Py_ssize_t segments
    cdef Py_ssize_t first_noise, first_map, first_forcing, first_mean, means

    def __init__(self, compiled):
        cdef Py_ssize_t index, count = compiled.registers
        self.first_noise = compiled.fields
        self.first_map = self.first_noise + compiled.noises
        self.first_forcing = self.first_map + len(compiled.maps)
        self.first_mean = self.first_forcing + len(compiled.forcing)
        self.means = compiled.means
        require_length("the registers", count, max(count, self.first_mean + self.means))
        require_length("noises", compiled.noises, min(compiled.noises, <int>MOST_FIELDS))
        self.registers = <double**>self.allocate(count * sizeof(double*))
        for index in range(count):
            self.registers[index] = self.doubles(CHUNK)
        for index, value in compiled.constants.items():
            self.fill(range(count)[index], value)
        self.segments = len(compiled.segments)
        self.ends = <Py_ssize_t*>self.allocate((self.segments + 1) * sizeof(Py_ssize_t))
        self.code = <Instruction*>self.allocate(
            sum(map(len, compiled.segments)) * sizeof(Instruction)
        )
        index = 0
        for number, segment in enumerate(compiled.segments, 1):
            for operation, used, constants in segment:
                result, a, b, c = [range(count)[register] for register in used]
                for register in (a, b) if operation == "kicked" else (a, b, c):
                    if self.first_noise <= register < self.first_map:
                        self.is_widened[register - self.first_noise] = True
                self.code[index].operation = OPERATIONS.index(operation)
                self.code[index].result = result
                self.code[index].a = a
                self.code[index].b = b
                self.code[index].c = c
                self.code[index].k = constants
                index += 1
            self.ends[number] = index

    cdef void fill(self, Py_ssize_t index, double value) noexcept nogil:
        cdef Py_ssize_t slot
        for slot in range(CHUNK):
            self.registers[index][slot] = value

    cdef inline void force(self, const double* forcing) noexcept nogil:
        cdef Py_ssize_t index
        for index in range(self.first_forcing, self.first_mean):
            self.fill(index, forcing[index - self.first_forcing])

    cdef inline void set_mean(self, Py_ssize_t mean, double value) noexcept nogil:
        self.fill(self.first_mean + mean, value)

    cdef inline void take_noise(
        self, Py_ssize_t noise, Tile tile, Py_ssize_t first, Py_ssize_t rows,
    ) noexcept nogil:
        """Let a noise's chunk be these rows of a tile."""
        cdef double* out = self.registers[self.first_noise + noise]
        cdef Py_ssize_t index
        if tile.supplied != NULL:
            tile.supplied += first * LANES
        else:
            tile.drawn += first * LANES
        self.tiles[noise] = tile
        if self.is_widened[noise]:
            for index in range(rows * LANES // WIDTH64):
                store64(out + index * WIDTH64, increment_at(tile, index * WIDTH64))

    cdef inline const Instruction* last(self, Py_ssize_t segment) noexcept nogil:
        return self.code + self.ends[segment + 1] - 1

    cdef inline const Instruction* run(self, Py_ssize_t segment, Py_ssize_t rows) noexcept nogil:
        """Run a segment on the first `rows` rows of the registers; return its last instruction."""
        cdef Py_ssize_t index
        for index in range(self.ends[segment], self.ends[segment + 1] - 1):
            execute(self.code + index, self.registers, rows)
        return self.last(segment)


cdef inline Py_ssize_t chunk_rows(Layout layout, Py_ssize_t first) noexcept nogil:
    return min(<Py_ssize_t>CHUNK_ROWS, tile_rows(layout, first))


cdef struct Terms:
    # The constant linear terms of a field along one axis, times dt.
    double lower
    double upper
    double decay


cdef class ProgramStepper(Stepper):
    """What the steppers of compiled models share: the maps, the solves along x and the means.

    `terms` has a row for each field: dt times its couplings to the lower and the upper
    neighbour along x, and dt times its decay.
    """

    cdef Terms terms[MOST_FIELDS]
    cdef double damped[MOST_FIELDS]  # dt times the damping
    cdef double** maps
    cdef double dt

    cdef prepare(self, Layout layout, Py_ssize_t lines, compiled, double[:, ::1] terms, double dt):
        cdef Py_ssize_t index, line
        cdef const double[::1] values
        self.hold(layout, lines, compiled.fields, len(compiled.forcing))
        require_length("terms", terms.shape[0], self.count)
        require_length("a row of terms", terms.shape[1], 3)
        self.dt = dt
        for index in range(self.count):
            self.terms[index] = Terms(terms[index, 0], terms[index, 1], terms[index, 2])
            self.damped[index] = -1.0
        self.maps = <double**>self.allocate((len(compiled.maps) + 1) * sizeof(double*))
        for index, values in enumerate(compiled.maps):
            require_length("a map", values.shape[0], lines * layout.n)
            self.maps[index] = self.doubles(lines * layout.slots)
            for line in range(lines):
                interleave(layout, &values[line * layout.n], self.maps[index] + line * layout.slots)

    cdef inline void bind_maps(self, Program program, Py_ssize_t slot) noexcept nogil:
        cdef Py_ssize_t index
        for index in range(program.first_map, program.first_forcing):
            program.registers[index] = self.maps[index - program.first_map] + slot

    cdef inline void bind(self, Program program, Py_ssize_t slot) noexcept nogil:
        """Let the registers of the fields and the maps be the chunk at `slot`."""
        cdef Py_ssize_t index
        for index in range(self.count):
            program.registers[index] = self.fields[index].values + slot
        self.bind_maps(program, slot)

    cdef double sum_over(self, Program program, Py_ssize_t mean, Py_ssize_t line) noexcept nogil:
        """Sum the argument of a mean along a line."""
        cdef Layout layout = self.layout
        cdef double sums[LANES]
        cdef const double* values
        cdef Py_ssize_t row, lane, rows, first = 0
        cdef double total = 0.0
        memset(sums, 0, sizeof(sums))
        while first < layout.rows + (layout.tail > 0):
            rows = chunk_rows(layout, first)
            self.bind(program, line * layout.slots + first * LANES)
            values = program.registers[program.run(mean, rows).a]
            for row in range(rows):
                for lane in range(live_lanes(layout, first)):
                    sums[lane] += values[row * LANES + lane]
            first += rows
        for lane in range(LANES):
            total += sums[lane]
        return total
