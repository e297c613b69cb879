# Any compiled model on the plane.
#
# With g = 1 + dt (decay + damping), and X and Y dt times the transport along each
# axis, the step is  (g - X) (g - Y) (w' - w) / g = right side - (g - X - Y) w.
# Since it is the change that is factored, steady states are exact. It is solved as
#
#     (g - X) z = right side + Y w,        (g - Y) w' = g z - Y w.
#
# BEGIN solves each line along x in cache, and takes the first sweep along y.
# FINISH takes the second. Steps go up and down the lines in turn, so one pass over
# memory finishes a step, one line ahead, and begins the next. Along y, bands of
# lines play the part of the stretches in solve.pxi, so each band can have a thread.

cdef enum Phase:
    # After the combinations of FINISH and BEGIN.
    SUM = 4  # times the number of the mean, from 1


@cython.final
cdef class Band(Workspace):
    cdef Py_ssize_t index, first, count
    cdef Program program
    cdef Lines* fields[MOST_FIELDS]
    cdef double echo[MOST_FIELDS][2]  # as in Solver
    cdef double total

    cdef inline Py_ssize_t line_at(self, Py_ssize_t row, int direction) noexcept nogil:
        """Return the line that a pass comes to in turn `row`."""
        return self.first + (row if direction == FORWARD else self.count - 1 - row)


@cython.final
cdef class PlaneStepper(ProgramStepper):
    """`across` has each field's couplings along y, as `terms` has those along x."""

    cdef list kept
    cdef void* bands[MOST_BANDS]
    cdef void* noises[MOST_FIELDS]
    cdef readonly Py_ssize_t band_count
    cdef Py_ssize_t noise_count, means
    cdef Across across[MOST_FIELDS]
    cdef object on_all_bands

    def __init__(
        self, compiled, Py_ssize_t lines, Py_ssize_t n, list noises, double[:, ::1] terms,
        double[:, ::1] across, double dt,
    ):
        cdef PlaneNoise noise
        cdef Py_ssize_t index, direction
        self.prepare(make_layout(n), make_layout(lines).n, compiled, terms, dt)
        require_length("across", across.shape[0], self.count)
        require_length("a row of across", across.shape[1], 2)
        require_length("noises", len(noises), min(compiled.noises, <int>MOST_FIELDS))
        require_length("the segments", len(compiled.segments), compiled.means + self.count)
        self.band_count = band_count(lines)
        self.noise_count = len(noises)
        self.means = compiled.means
        self.kept = [self.make_band(compiled, index) for index in range(self.band_count)] + noises
        for index in range(self.band_count):
            self.bands[index] = <void*>self.kept[index]
        for index, noise in enumerate(noises):
            require_length("a noise", noise.layout.n, n)
            require_length("a noise's lines", noise.lines, lines)
            self.noises[index] = <void*>noise
        for index in range(self.count):
            for direction in range(2):
                self.across[index].coupling[direction] = across[index, direction]
                self.across[index].powers[direction] = self.doubles(lines + 1)

    cdef Band make_band(self, compiled, Py_ssize_t index):
        cdef Band band = Band()
        cdef Lines* own
        cdef Py_ssize_t field, slots = self.layout.slots
        cdef double* room = band.doubles(7 * self.count * slots)
        band.index = index
        band.first = band_start(self.lines, index)
        band.count = band_start(self.lines, index + 1) - band.first
        band.program = Program(compiled)
        for field in range(self.count):
            own = band.fields[field] = <Lines*>band.allocate(sizeof(Lines))
            own.behind = room + 7 * field * slots
            own.in_hand = own.behind + slots
            own.missing = own.in_hand + slots
            own.weighted = own.missing + slots
            own.spare = own.weighted + slots
            own.edge[0] = own.spare + slots
            own.edge[1] = own.edge[0] + slots
            self.reserve(&own.solver)
        return band

    cdef inline void* band_at(self, Py_ssize_t index) noexcept nogil:
        return self.bands[(index + self.band_count) % self.band_count]

    cdef inline Lines* lines_of(self, Py_ssize_t band, Py_ssize_t field) noexcept nogil:
        return (<Band>self.band_at(band)).fields[field]

    cdef inline double* line_of(
        self, Band band, Py_ssize_t field, Py_ssize_t row, int direction,
    ) noexcept nogil:
        return self.fields[field].values + band.line_at(row, direction) * self.layout.slots

    cdef set_damping(self, const double[::1] damping):
        cdef Py_ssize_t field, direction
        cdef Across* across
        cdef Terms terms
        cdef Band band
        for field in range(self.count):
            if self.damped[field] == self.dt * damping[field]:
                continue
            self.damped[field] = self.dt * damping[field]
            terms = self.terms[field]
            across = self.across + field
            across.excess = 1 + terms.decay + self.damped[field]
            across.gain = find_ratios(
                across.coupling[0], across.excess, across.coupling[1], across.ratio, across.powers,
                self.lines,
            )
            for band in self.kept[:self.band_count]:
                factor(
                    &band.fields[field].solver, terms.lower, across.excess, terms.upper, self.layout
                )
                for direction in range(2):
                    band.echo[field][direction] = echo_of(across.powers, direction, band.count)

    cdef inline Ahead ahead_of(
        self, Band band, Py_ssize_t field, Py_ssize_t row, int direction, bint unfinished,
    ) noexcept nogil:
        """Tell how to finish a band's line. Edges are as `join` found them, in any pass."""
        cdef Across* across = self.across + field
        if row == band.count:
            return Ahead(self.lines_of(band.index + onward(direction), field).edge[direction], 0, 0)
        if row == 0 or row == band.count - 1:
            return Ahead(band.fields[field].edge[1 - direction if row else direction], 0, 0)
        if not unfinished:
            return Ahead(self.line_of(band, field, row, direction), 0, 0)
        return Ahead(
            self.line_of(band, field, row, direction), across.ratio[direction],
            across.powers[1 - direction][band.count - row],
        )

    cdef inline void plan_turn(
        self, Band band, Py_ssize_t field, Py_ssize_t row, int direction, bint unfinished,
    ) noexcept nogil:
        cdef Turn* turn = &band.fields[field].turn
        cdef Py_ssize_t stride = onward(direction) * self.layout.slots
        turn.ahead = self.ahead_of(band, field, row + 1, direction, unfinished)
        turn.values = self.line_of(band, field, row, direction)
        # The place of the line ahead is free once that is finished, and is in the cache.
        turn.swept = turn.values + stride if row + 1 < band.count else band.fields[field].spare
        turn.before = turn.values - stride if row else turn.values
        turn.carried = self.across[field].ratio[direction] if row else 0.0
        turn.weight = self.across[field].powers[1 - direction][row]
        turn.coming = turn.values + 2 * stride if row + 2 < band.count else turn.values

    cdef void begin_line(
        self, Band band, Py_ssize_t row, int direction, bint unfinished,
    ) noexcept nogil:
        """Solve a band's line along x, and take the first sweep along y."""
        cdef Layout layout = self.layout
        cdef Py_ssize_t line = band.line_at(row, direction)
        cdef Py_ssize_t field, index, rows, first = 0
        cdef const Instruction* last
        cdef Lines* own
        cdef RightSide side
        for field in range(self.count):
            self.plan_turn(band, field, row, direction, unfinished)
            look_ahead(band.fields[field], layout)
        for index in range(self.noise_count):
            (<PlaneNoise>self.noises[index]).draw_line(band.index)
        while first < layout.rows + (layout.tail > 0):
            rows = chunk_rows(layout, first)
            for index in range(self.noise_count):
                band.program.take_noise(
                    index, (<PlaneNoise>self.noises[index]).chunk(band.index, line, first, rows), 0,
                    rows,
                )
            for field in range(self.count):
                band.program.registers[field] = band.fields[field].in_hand + first * LANES
            self.bind_maps(band.program, line * layout.slots + first * LANES)
            for field in range(self.count):
                own = band.fields[field]
                last = band.program.run(self.means + field, rows)
                read_side(&side, band.program, last, self.damped[field], own.scale)
                begin_sweep(
                    &own.solver, FORWARD, run_of(layout, first, rows, FORWARD), &side,
                    last.operation, own.turn.values + first * LANES, own.turn.swept + first * LANES,
                )
                if first + rows == layout.rows + (layout.tail > 0):
                    close_line(&own.solver, layout)
            first += rows
        for field in range(self.count):
            own = band.fields[field]
            finish_turn(own, layout)
            own.behind, own.in_hand = own.in_hand, own.behind

    cdef void begin_band(self, Band band, int direction, bint unfinished) noexcept nogil:
        cdef Py_ssize_t field, row, index
        cdef size_t size = self.layout.slots * sizeof(double)
        cdef Across* across
        cdef Lines* own
        for index in range(self.noise_count):
            (<PlaneNoise>self.noises[index]).enter_band(self.step, band.index)
        for field in range(self.count):
            own = band.fields[field]
            across = self.across + field
            own.scale = own.solver.gain * across.excess * across.gain
            own.couplings[0] = own.scale * across.coupling[direction]
            own.couplings[1] = own.scale * across.coupling[1 - direction]
            own.share = 1.0 / (own.solver.gain * across.excess)
            index = band.index - onward(direction)
            memcpy(own.behind, self.lines_of(index, field).edge[1 - direction], size)
            memcpy(own.in_hand, own.edge[direction], size)
            memset(own.weighted, 0, size)
        for row in range(band.count):
            self.begin_line(band, row, direction, unfinished)

    cdef void finish_band(self, Band band, int direction) noexcept nogil:
        cdef Py_ssize_t field, row
        for field in range(self.count):
            for row in range(band.count):
                finish_line(
                    band.fields[field], self.ahead_of(band, field, row, direction, True),
                    self.line_of(band, field, max(row - 1, 0), direction),
                    self.line_of(band, field, row, direction), self.layout,
                )

    cdef void carry_round(self, Py_ssize_t field, int direction, bint second) noexcept nogil:
        """Find what enters each band in a sweep, from what would leave it if nothing did.

        One lap from zero gives what enters the first band, since later laps are a series.
        """
        cdef const double* powers = self.across[field].powers[direction]
        cdef double* carried = self.lines_of(0, field).spare
        cdef const double* leaving
        cdef Lines* own
        cdef Py_ssize_t turn, index, count, size = self.layout.slots * sizeof(double)
        memset(carried, 0, size)
        for turn in range(2 * self.band_count):
            index = turn % self.band_count * onward(direction)
            own = self.lines_of(index, field)
            count = (<Band>self.band_at(index)).count
            leaving = own.weighted
            if not second:
                leaving = self.line_of(<Band>self.band_at(index), field, count - 1, direction)
            if turn == self.band_count:
                add_lines(
                    carried, carried, powers[self.lines] / (1.0 - powers[self.lines]), carried,
                    self.layout,
                )
            if turn >= self.band_count and not second:
                memcpy(own.missing, carried, size)
            add_lines(carried, leaving, powers[count], carried, self.layout)
            if turn >= self.band_count and second:
                memcpy(own.edge[1 - direction], carried, size)

    cdef void join(self, Py_ssize_t field, int direction) noexcept nogil:
        """After a first sweep along y, find what it missed and each band's finished edges."""
        cdef Py_ssize_t index, slot
        cdef Lines* own
        cdef Lines* after
        self.carry_round(field, direction, False)
        for index in range(self.band_count):
            own = self.lines_of(index, field)
            add_lines(
                own.weighted, own.weighted, (<Band>self.bands[index]).echo[field][direction],
                own.missing, self.layout,
            )
        self.carry_round(field, 1 - direction, True)
        for index in range(self.band_count):
            after = self.lines_of(index + onward(direction), field)
            add_lines(
                self.lines_of(index, field).edge[1 - direction], after.missing,
                self.across[field].ratio[1 - direction], after.edge[direction], self.layout,
            )
        # The sweeps carry what is not finite to the start of its stretch, on every edge.
        own = self.lines_of(0, field)
        for index in range(LANES + self.layout.tail):
            slot = index if index < LANES else (self.layout.rows - 1) * LANES + index
            self.blew_up |= not isfinite(own.edge[direction][slot])

    cdef void work_on(self, int phase, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef int direction = direction_of(self.step)
        cdef Py_ssize_t turn, index, line
        cdef double total
        for turn in range(stop - start):
            index = start + turn if direction == FORWARD else stop - 1 - turn
            if phase >= SUM:
                total = 0.0
                for line in range(band_start(self.lines, index), band_start(self.lines, index + 1)):
                    total += self.sum_over(
                        (<Band>self.bands[index]).program, phase // SUM - 1, line
                    )
                (<Band>self.bands[index]).total = total
            elif phase & BEGIN:
                self.begin_band(<Band>self.bands[index], direction, phase & FINISH)
            else:
                self.finish_band(<Band>self.bands[index], direction)

    def work(self, int phase, Py_ssize_t start, Py_ssize_t stop):
        """Do one phase of a step on some bands. Only `advance_with` may ask for it."""
        cdef uint64_t mode
        if self.on_all_bands is None or not 0 <= start <= stop <= self.band_count:
            raise ValueError("there is no such work")
        with nogil:
            mode = flush_subnormals()
            self.work_on(phase, start, stop)
            restore_float_mode(mode)

    cdef int everywhere(self, int phase) except -1 nogil:
        cdef Py_ssize_t index, field, stretch
        cdef uint64_t* signs
        if self.on_all_bands is None:
            self.work_on(phase, 0, self.band_count)
        else:
            with gil:
                self.on_all_bands(phase)
        for field in range(self.count):
            for index in range(self.band_count):
                signs = self.lines_of(index, field).signs
                if phase & FINISH:
                    for stretch in range(STRETCHES):
                        self.fields[field].signs[stretch] |= signs[stretch]
                memset(signs, 0, STRETCHES * sizeof(uint64_t))
        return 0

    cdef int begin_step(self, int unfinished) except -1 nogil:
        cdef Py_ssize_t index, mean, field
        cdef double total
        for index in range(self.noise_count):
            (<PlaneNoise>self.noises[index]).draw(self.step)
        for index in range(self.band_count):
            (<Band>self.bands[index]).program.force(self.forcing_now())
        for mean in range(self.means):
            self.everywhere(SUM * (1 + mean))
            total = 0.0
            for index in range(self.band_count):
                total += (<Band>self.bands[index]).total
            for index in range(self.band_count):
                (<Band>self.bands[index]).program.set_mean(
                    mean, total / (self.lines * self.layout.n)
                )
        self.everywhere(unfinished | BEGIN)
        for field in range(self.count):
            self.join(field, direction_of(self.step))
        self.step += 1
        return 0

    cdef int take_steps(self, int64_t last) except -1 nogil:
        cdef Py_ssize_t index, field
        cdef int direction, unfinished = 0
        for index in range(self.band_count):
            for field in range(self.count):
                for direction in range(2):
                    memcpy(
                        self.lines_of(index, field).edge[direction],
                        self.line_of(<Band>self.bands[index], field, 0, direction),
                        self.layout.slots * sizeof(double),
                    )
        while self.step < last and not self.blew_up:
            self.begin_step(unfinished)
            unfinished = FINISH
            # A mean needs the finished fields.
            if self.means or self.step == last or self.blew_up:
                self.everywhere(FINISH)
                unfinished = 0
        return 0

    cdef void run_until(self, int64_t last) noexcept nogil:
        self.take_steps(last)

    def advance_with(self, int64_t steps, on_all_bands):
        """Take steps. `on_all_bands(phase)` must call `work` for every band, on any threads."""
        cdef uint64_t mode = flush_subnormals()
        self.on_all_bands = on_all_bands
        try:
            self.take_steps(self.step + steps)
        finally:
            self.on_all_bands = None
            restore_float_mode(mode)
