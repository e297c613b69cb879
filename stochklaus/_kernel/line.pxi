# Any compiled model on the line.

cdef struct RightSide:
    # A segment's last instruction, SUM2, SUM3 or KICKED, whose first register is the field's own.
    f64x k[4]
    const double* own
    const double* b
    const double* c
    Tile noise


cdef inline void read_side(
    RightSide* side, Program program, const Instruction* last, double damped, double gain,
) noexcept nogil:
    cdef Py_ssize_t index
    for index in range(4):
        side.k[index] = all64(gain * (last.k[index] + (damped if index == 1 else 0.0)))
    side.own = program.registers[last.a]
    side.b = program.registers[last.b]
    side.c = program.registers[last.c]
    side.noise = program.tiles[last.c - program.first_noise if last.operation == KICKED else 0]


cdef inline f64x side_at(const RightSide* side, Py_ssize_t slot, int form) noexcept nogil:
    cdef f64x kept = side.k[1]
    if form == KICKED:
        kept = fma64(side.k[3], increment_at(side.noise, slot), kept)
    cdef f64x total = fma64(kept, load64(side.own + slot), side.k[0])
    total = fma64(side.k[2], load64(side.b + slot), total)
    return fma64(side.k[3], load64(side.c + slot), total) if form == SUM3 else total


cdef struct Run:
    # Some rows of the stretches, in the order that a sweep takes them.
    Py_ssize_t stretch  # 0, or LANES in the tail
    Py_ssize_t entry  # the slot that comes first, from that of the lowest row
    Py_ssize_t stride
    Py_ssize_t rows
    Py_ssize_t passed  # rows before these
    Py_ssize_t length  # of a stretch


cdef inline Run run_of(
    Layout layout, Py_ssize_t first, Py_ssize_t rows, int direction,
) noexcept nogil:
    if first == layout.rows:
        return Run(LANES, 0, LANES, 1, 0, 1)
    if direction == FORWARD:
        return Run(0, 0, LANES, rows, first, layout.rows)
    return Run(0, (rows - 1) * LANES, -LANES, rows, layout.rows - first - rows, layout.rows)


cdef inline void begin_rows(
    Solver* solver, int direction, Run run, const RightSide* side, int form, const double* added,
    double* out,
) noexcept nogil:
    """Take the first sweep over a right side. Whole rows go together, to hide its latency."""
    cdef const double* powers = solver.powers[1 - direction] + run.passed
    cdef bint felt = powers[0] != 0.0
    cdef f64x ratio = all64(solver.ratio[direction])
    cdef f64x running[LANES]
    cdef f64x weighted[LANES]
    cdef f64x value
    cdef Py_ssize_t row, group, slot
    load_row(solver.carries.first + run.stretch, running)
    load_row(solver.carries.weighted + run.stretch, weighted)
    for row in range(run.rows):
        for group in range(LANES // WIDTH64):
            slot = run.entry + row * run.stride + group * WIDTH64
            value = side_at(side, slot, form)
            if added != NULL:
                value = value + load64(added + slot)
            running[group] = fma64(ratio, running[group], value)
            if felt:
                weighted[group] = fma64(all64(powers[row]), running[group], weighted[group])
            store64(out + slot, running[group])
    store_row(solver.carries.first + run.stretch, running)
    store_row(solver.carries.weighted + run.stretch, weighted)


cdef inline void begin_sweep(
    Solver* solver, int direction, Run run, const RightSide* side, int form, const double* added,
    double* out,
) noexcept nogil:
    # A constant form gives each case a loop of its own.
    if form == SUM2:
        begin_rows(solver, direction, run, side, SUM2, added, out)
    elif form == SUM3:
        begin_rows(solver, direction, run, side, SUM3, added, out)
    else:
        begin_rows(solver, direction, run, side, KICKED, added, out)


cdef void finish_rows(
    Solver* solver, int direction, Run run, Field* field, const double* source, double* out,
) noexcept nogil:
    """Take the second sweep."""
    cdef const double* powers = solver.powers[1 - direction] + run.length - run.passed
    cdef bint felt = powers[1 - run.rows] != 0.0
    cdef f64x ratio = all64(solver.ratio[direction])
    cdef f64x running[LANES]
    cdef f64x missing[LANES]
    cdef u64x signs[LANES]
    cdef f64x value
    cdef Py_ssize_t row, group, slot
    load_row(solver.carries.second + run.stretch, running)
    load_row(solver.carries.missing + run.stretch, missing)
    for group in range(LANES // WIDTH64):
        signs[group] = load_u64(field.signs + run.stretch + group * WIDTH64)
    for row in range(run.rows):
        for group in range(LANES // WIDTH64):
            slot = run.entry + row * run.stride + group * WIDTH64
            value = load64(source + slot)
            if felt:
                value = fma64(all64(powers[-row]), missing[group], value)
            running[group] = fma64(ratio, running[group], value)
            signs[group] = signs[group] | bits64(running[group])
            store64(out + slot, running[group])
    store_row(solver.carries.second + run.stretch, running)
    for group in range(LANES // WIDTH64):
        store_u64(field.signs + run.stretch + group * WIDTH64, signs[group])


cdef class LineStepper(ProgramStepper):
    """What the two steps on the line share: the program, and its noises."""

    cdef Program program
    cdef list sources
    cdef void* noises[MOST_FIELDS]

    def __init__(self, compiled, Py_ssize_t n, list noises, double[:, ::1] terms, double dt):
        cdef Noise noise
        self.prepare(make_layout(n), 1, compiled, terms, dt)
        self.program = Program(compiled)
        self.sources = list(noises)
        require_length("noises", len(noises), min(compiled.noises, <int>MOST_FIELDS))
        require_length("the segments", self.program.segments, compiled.means + self.count)
        for index, noise in enumerate(noises):
            require_length("a noise", noise.layout.n, n)
            self.noises[index] = <void*>noise

    cdef void begin_step(self) noexcept nogil:
        """Draw the noise, and set the forcing and the means."""
        cdef Py_ssize_t index
        for index in range(self.program.first_map - self.count):
            (<Noise>self.noises[index]).draw(self.step)
        self.program.force(self.forcing_now())
        for index in range(self.program.means):
            self.program.set_mean(index, self.sum_over(self.program, index, 0) / self.layout.n)
        self.step += 1

    cdef inline void fill_noises(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        cdef Py_ssize_t index
        for index in range(self.program.first_map - self.count):
            (<Noise>self.noises[index]).fill(first, rows)

    cdef inline void take_noises(self, Py_ssize_t offset, Py_ssize_t rows) noexcept nogil:
        cdef Py_ssize_t index
        for index in range(self.program.first_map - self.count):
            self.program.take_noise(index, (<Noise>self.noises[index]).tile, offset, rows)


@cython.final
cdef class ExplicitLineStepper(LineStepper):
    """The paper's step, with its sweeps overlapped as in ExplicitStepper."""

    cdef Solver* solvers
    cdef double* chunks  # the finished fields, while their places take the next first sweep

    def __init__(self, *arguments):
        cdef Py_ssize_t index
        LineStepper.__init__(self, *arguments)
        self.solvers = <Solver*>self.allocate(self.count * sizeof(Solver))
        self.chunks = self.doubles(self.count * CHUNK)
        for index in range(self.count):
            self.reserve(self.solvers + index)

    cdef set_damping(self, const double[::1] damping):
        cdef Py_ssize_t index
        cdef Terms terms
        for index in range(self.count):
            if self.damped[index] != self.dt * damping[index]:
                self.damped[index] = self.dt * damping[index]
                terms = self.terms[index]
                factor(
                    self.solvers + index, terms.lower, 1 + terms.decay + self.damped[index],
                    terms.upper, self.layout,
                )

    cdef inline void sweep_chunk(
        self, int stages, int direction, Py_ssize_t first, Py_ssize_t rows,
    ) noexcept nogil:
        cdef Run run = run_of(self.layout, first, rows, direction)
        cdef const Instruction* last
        cdef RightSide side
        cdef double* values
        cdef double* chunk
        cdef Py_ssize_t index
        for index in range(self.count):
            values = self.fields[index].values + first * LANES
            chunk = self.chunks + index * CHUNK if stages & BEGIN else values
            self.program.registers[index] = chunk
            if stages & FINISH:
                finish_rows(
                    self.solvers + index, direction, run, self.fields + index, values, chunk
                )
            else:
                memcpy(chunk, values, rows * LANES * sizeof(double))
        if not stages & BEGIN:
            return
        self.bind_maps(self.program, first * LANES)
        for index in range(self.count):
            last = self.program.run(self.program.means + index, rows)
            read_side(&side, self.program, last, self.damped[index], self.solvers[index].gain)
            values = self.fields[index].values + first * LANES
            begin_sweep(self.solvers + index, direction, run, &side, last.operation, NULL, values)

    cdef void sweep(self, int stages, int direction) noexcept nogil:
        cdef Py_ssize_t index, first, count, chunks, chunk, offset, rows
        for index in range(tile_count(self.layout)):
            first = tile_start(self.layout, index, direction)
            count = tile_rows(self.layout, first)
            chunks = (count + CHUNK_ROWS - 1) // CHUNK_ROWS
            if stages & BEGIN:
                self.fill_noises(first, count)
            for chunk in range(chunks):
                offset = CHUNK_ROWS * (chunk if direction == FORWARD else chunks - 1 - chunk)
                rows = chunk_rows(self.layout, first + offset)
                if stages & BEGIN:
                    self.take_noises(offset, rows)
                self.sweep_chunk(stages, direction, first + offset, rows)
        if stages & BEGIN:
            for index in range(self.count):
                close_cycle(self.solvers + index, self.layout, direction)
                self.blew_up |= not isfinite(self.solvers[index].carries.second[0])

    cdef void run_until(self, int64_t last) noexcept nogil:
        cdef int unfinished = 0
        while self.step < last and not self.blew_up:
            self.begin_step()
            self.sweep(unfinished | BEGIN, FORWARD if self.step % 2 else BACKWARD)
            unfinished = FINISH
            # A mean needs the finished fields.
            if self.program.means or self.step == last or self.blew_up:
                self.sweep(FINISH, BACKWARD if self.step % 2 else FORWARD)
                unfinished = 0


@cython.final
cdef class ImplicitLineStepper(LineStepper):
    """Takes each field's losses implicitly. A field sees the new values of those before it.

    A field's segment gives its right side in register a, and its diagonal in b.
    """

    cdef Elimination solver

    def __init__(self, *arguments):
        LineStepper.__init__(self, *arguments)
        self.solver.inverses = self.doubles(self.layout.slots)
        self.solver.behind = self.doubles(self.layout.slots)

    cdef void eliminate_field(self, Py_ssize_t field) noexcept nogil:
        cdef Layout layout = self.layout
        cdef double** registers = self.program.registers
        cdef const Instruction* last
        cdef Py_ssize_t rows, first = 0
        self.solver.lower = self.terms[field].lower
        self.solver.upper = self.terms[field].upper
        begin_elimination(&self.solver)
        while first < layout.rows + (layout.tail > 0):
            rows = chunk_rows(layout, first)
            self.fill_noises(first, rows)
            self.take_noises(0, rows)
            self.bind(self.program, first * LANES)
            last = self.program.run(self.program.means + field, rows)
            find_pivots(&self.solver, layout, first, rows, registers[last.b])
            eliminate_rows(
                &self.solver, layout, first, rows, registers[last.a], 0.0, self.fields[field].values
            )
            first += rows
        join_stretches(&self.solver, layout)

    cdef void substitute_field(self, Field* field) noexcept nogil:
        cdef Elimination* solver = &self.solver
        cdef f64x upper = all64(solver.upper)
        cdef f64x before[LANES]
        cdef f64x after[LANES]
        cdef uint64_t* signs
        cdef Py_ssize_t is_tail, row, group, slot, rows = self.layout.rows
        for is_tail in range(1 + (self.layout.tail > 0)):
            load_row(solver.before + is_tail * LANES, before)
            load_row(solver.after + is_tail * LANES, after)
            for row in range(rows - 1 + is_tail, is_tail * rows - 1, -1):
                for group in range(LANES // WIDTH64):
                    slot = row * LANES + group * WIDTH64
                    after[group] = substitute(
                        load64(field.values + slot), load64(solver.behind + slot), before[group],
                        upper * load64(solver.inverses + slot), after[group],
                    )
                    store64(field.values + slot, after[group])
                    signs = field.signs + is_tail * LANES + group * WIDTH64
                    store_u64(signs, load_u64(signs) | bits64(after[group]))

    cdef void run_until(self, int64_t last) noexcept nogil:
        cdef Py_ssize_t index
        while self.step < last and not self.blew_up:
            self.begin_step()
            for index in range(self.count):
                self.eliminate_field(index)
                self.substitute_field(self.fields + index)
                self.blew_up |= not isfinite(self.solver.before[0])
