# Any compiled model on the plane.
#
# With g = 1 + dt (decay + damping), and X and Y dt times the transport along each
# axis, the step is  (g - X) (g - Y) (w' - w) / g = right side - (g - X - Y) w.
# Since it is the change that is factored, steady states are exact. It is solved as
#
#     (g - X) z = right side + Y w,        (g - Y) w' = g z - Y w.
#
# BEGIN goes up the lines: it solves along x in cache, and takes the first sweep
# along y. FINISH comes down with the second. Along y, bands of lines play the
# part of the stretches in solve.pxi, so each band can have a thread.

cdef enum Phase:
    # After FINISH and BEGIN.
    DRAW = 3
    SUM = 4  # plus the number of the mean


@cython.final
cdef class Band(Workspace):
    cdef Py_ssize_t first, count
    cdef Program program
    cdef Lines* fields
    cdef double* room
    cdef double total


@cython.final
cdef class PlaneStepper(ProgramStepper):
    """`across` has each field's couplings along y, as `terms` has those along x."""

    cdef list kept
    cdef void* bands[MOST_BANDS]
    cdef void* noises[MOST_FIELDS]
    cdef readonly Py_ssize_t band_count
    cdef Py_ssize_t noise_count, means
    cdef Across* across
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
        self.across = <Across*>self.allocate(self.count * sizeof(Across))
        for index in range(self.count):
            self.across[index].lower = across[index, 0]
            self.across[index].upper = across[index, 1]
            for direction in range(2):
                self.across[index].powers[direction] = self.doubles(lines + 1)

    cdef Band make_band(self, compiled, Py_ssize_t index):
        cdef Band band = Band()
        cdef Lines* own
        cdef Py_ssize_t field, slots = self.layout.slots
        band.first = band_start(self.lines, index)
        band.count = band_start(self.lines, index + 1) - band.first
        band.program = Program(compiled)
        band.room = band.doubles(CHUNK)
        band.fields = <Lines*>band.allocate(self.count * sizeof(Lines))
        for field in range(self.count):
            own = band.fields + field
            own.below = band.doubles(6 * slots)
            own.swept = own.below + slots
            own.weighted = own.swept + slots
            own.bottom = own.weighted + slots
            own.top = own.bottom + slots
            own.leaving = own.top + slots
            self.reserve(&own.solver)
        return band

    cdef inline Lines* lines_of(self, Py_ssize_t band, Py_ssize_t field) noexcept nogil:
        return (<Band>self.bands[(band + self.band_count) % self.band_count]).fields + field

    cdef void join_bands(self, Across* across) noexcept:
        """Follow a unit from each band once round the circle, as tabulate_reach does."""
        cdef Py_ssize_t count = self.band_count, source, band, other, line, direction
        cdef double* reach
        cdef double left, echo
        for direction in range(2):
            reach = &across.missing[0] if direction == FORWARD else &across.entering[0]
            for source in range(count):
                left = 1.0 / (1.0 - across.powers[direction][self.lines])
                band = source
                for _ in range(count):
                    band = (band + (1 if direction == FORWARD else count - 1)) % count
                    reach[band * MOST_BANDS + source] = left
                    left *= across.powers[direction][(<Band>self.bands[band]).count]
        memset(across.echo, 0, sizeof(across.echo))
        for other in range(count):
            echo = 0.0
            for line in range((<Band>self.bands[other]).count):
                echo += across.powers[<int>FORWARD][line + 1] * across.powers[<int>BACKWARD][line]
            for band in range(count):
                for source in range(count):
                    across.echo[band * MOST_BANDS + source] += (
                        across.entering[band * MOST_BANDS + other] * echo
                        * across.missing[other * MOST_BANDS + source]
                    )

    cdef set_damping(self, const double[::1] damping):
        cdef Py_ssize_t field, band
        cdef Across* across
        cdef Terms terms
        for field in range(self.count):
            if self.damped[field] == self.dt * damping[field]:
                continue
            self.damped[field] = self.dt * damping[field]
            terms = self.terms[field]
            across = self.across + field
            across.excess = 1 + terms.decay + self.damped[field]
            for band in range(self.band_count):
                factor(
                    &self.lines_of(band, field).solver, terms.lower, across.excess, terms.upper,
                    self.layout,
                )
            across.gain = find_ratios(
                across.lower, across.excess, across.upper, across.ratio, across.powers, self.lines
            )
            self.join_bands(across)

    cdef void begin_line(self, Band band, Py_ssize_t index, Py_ssize_t row) noexcept nogil:
        """Solve line `row` of band `index` along x, and take the first sweep along y."""
        cdef Layout layout = self.layout
        cdef Py_ssize_t line = band.first + row, start = line * layout.slots
        cdef Py_ssize_t field, rows, offset, first = 0
        cdef const Instruction* last
        cdef double* values
        cdef Lines* own
        cdef Across* across
        cdef RightSide side
        cdef Run run
        for field in range(self.count):
            band.fields[field].above = self.fields[field].values + start + layout.slots
            if row + 1 == band.count:
                band.fields[field].above = self.lines_of(index + 1, field).bottom
        while first < layout.rows + (layout.tail > 0):
            rows = chunk_rows(layout, first)
            offset = first * LANES
            run = run_of(layout, first, rows, FORWARD)
            for field in range(self.noise_count):
                widen(
                    (<PlaneNoise>self.noises[field]).line(line, first, rows, band.room), 0, rows,
                    band.program.registers[self.count + field],
                )
            self.bind(band.program, start + offset)
            for field in range(self.count):
                own = band.fields + field
                last = band.program.run(self.means + field, rows)
                side = right_side(band.program, last, self.damped[field], own.solver.gain)
                if last.operation == SUM3:
                    begin_along(self.across + field, own, run, offset, &side, True)
                else:
                    begin_along(self.across + field, own, run, offset, &side, False)
            first += rows
        for field in range(self.count):
            own = band.fields + field
            across = self.across + field
            values = self.fields[field].values + start
            close_cycle(&own.solver, layout, FORWARD)
            for offset in range(1 + (layout.tail > 0)):
                first = offset * layout.rows
                finish_along(
                    across, own, run_of(layout, first, layout.rows, BACKWARD), first * LANES,
                    values, values - layout.slots if row else values,
                    across.ratio[<int>FORWARD] if row else 0.0, across.powers[<int>BACKWARD][row],
                )

    cdef void begin_band(self, Band band, Py_ssize_t index) noexcept nogil:
        cdef Py_ssize_t field, row, slots = self.layout.slots
        cdef size_t size = slots * sizeof(double)
        for field in range(self.count):
            memcpy(band.fields[field].below, self.lines_of(index - 1, field).top, size)
            memset(band.fields[field].weighted, 0, size)
        for row in range(band.count):
            self.begin_line(band, index, row)
        for field in range(self.count):
            row = band.first + band.count - 1
            memcpy(band.fields[field].leaving, self.fields[field].values + row * slots, size)

    cdef void keep_edges(self, Band band) noexcept nogil:
        cdef Py_ssize_t field, slots = self.layout.slots
        cdef const double* values
        for field in range(self.count):
            values = self.fields[field].values + band.first * slots
            memcpy(band.fields[field].bottom, values, slots * sizeof(double))
            memcpy(
                band.fields[field].top, values + (band.count - 1) * slots, slots * sizeof(double)
            )

    cdef void finish_band(self, Band band, Py_ssize_t index) noexcept nogil:
        cdef Py_ssize_t field, other, row, entry, rows = self.layout.rows, slots = self.layout.slots
        cdef Py_ssize_t tail = rows * LANES
        cdef Across* across
        cdef Lines* own
        cdef double* values
        cdef double* above
        cdef double ratio, power
        for field in range(self.count):
            across = self.across + field
            own = band.fields + field
            # Two lines that BEGIN has done with take what enters the two sweeps.
            memset(own.swept, 0, slots * sizeof(double))
            memset(own.below, 0, slots * sizeof(double))
            above = own.below
            for other in range(self.band_count):
                entry = index * MOST_BANDS + other
                add_line(
                    own.swept, across.missing[entry], self.lines_of(other, field).leaving, slots
                )
                add_line(above, across.echo[entry], self.lines_of(other, field).leaving, slots)
                add_line(above, across.entering[entry], self.lines_of(other, field).weighted, slots)
            ratio = across.ratio[<int>BACKWARD]
            for row in range(band.count - 1, -1, -1):
                values = self.fields[field].values + (band.first + row) * slots
                power = across.powers[<int>FORWARD][row + 1]
                finish_across(values, above, own.swept, ratio, power, rows, own.signs.signs)
                if self.layout.tail:
                    finish_across(
                        values + tail, above + tail, own.swept + tail, ratio, power, 1,
                        own.signs.signs + LANES,
                    )
                above = values
        self.keep_edges(band)

    cdef void work_on(self, int phase, Py_ssize_t index) noexcept nogil:
        cdef Py_ssize_t entry
        cdef double total = 0.0
        if phase == BEGIN:
            self.begin_band(<Band>self.bands[index], index)
        elif phase >= SUM:
            for entry in range(band_start(self.lines, index), band_start(self.lines, index + 1)):
                total += self.sum_over((<Band>self.bands[index]).program, phase - SUM, entry)
            (<Band>self.bands[index]).total = total
        else:
            if phase == FINISH:
                self.finish_band(<Band>self.bands[index], index)
            for entry in range(self.noise_count):
                (<PlaneNoise>self.noises[entry]).draw_band(self.step, index)

    def work(self, int phase, Py_ssize_t first, Py_ssize_t stop):
        """Do one phase of a step on some bands. Only `advance_with` may ask for it."""
        cdef Py_ssize_t index
        cdef uint64_t mode
        if self.on_all_bands is None or not 0 <= first <= stop <= self.band_count:
            raise ValueError("there is no such work")
        with nogil:
            mode = flush_subnormals()
            for index in range(first, stop):
                self.work_on(phase, index)
            restore_float_mode(mode)

    cdef int everywhere(self, int phase) except -1 nogil:
        cdef Py_ssize_t index
        if self.on_all_bands is None:
            for index in range(self.band_count):
                self.work_on(phase, index)
        else:
            with gil:
                self.on_all_bands(phase)
        return 0

    cdef int take_step(self) except -1 nogil:
        cdef Py_ssize_t index, mean, field
        cdef bint drawn = True
        cdef double total
        for index in range(self.noise_count):
            (<PlaneNoise>self.noises[index]).draw(self.step)
            drawn &= (<PlaneNoise>self.noises[index]).bands_drawn == self.step
        if not drawn:
            self.everywhere(DRAW)
        for index in range(self.band_count):
            (<Band>self.bands[index]).program.force(self.forcing_now())
        for mean in range(self.means):
            self.everywhere(SUM + mean)
            total = 0.0
            for index in range(self.band_count):
                total += (<Band>self.bands[index]).total
            for index in range(self.band_count):
                (<Band>self.bands[index]).program.set_mean(
                    mean, total / (self.lines * self.layout.n)
                )
        self.everywhere(BEGIN)
        self.step += 1
        self.everywhere(FINISH)  # which also draws the next step's noise
        for index in range(self.noise_count):
            (<PlaneNoise>self.noises[index]).bands_drawn = self.step
        for field in range(self.count):
            for index in range(self.band_count):
                self.blew_up |= not isfinite(self.lines_of(index, field).bottom[0])
        return 0

    cdef int take_steps(self, int64_t last) except -1 nogil:
        cdef Py_ssize_t index, field, stretch
        cdef uint64_t* signs
        for index in range(self.band_count):
            self.keep_edges(<Band>self.bands[index])
        while self.step < last and not self.blew_up:
            self.take_step()
        for field in range(self.count):
            for index in range(self.band_count):
                signs = self.lines_of(index, field).signs.signs
                for stretch in range(STRETCHES):
                    self.fields[field].signs[stretch] |= signs[stretch]
                    signs[stretch] = 0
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
