"""The compiled core: the implicit solve, the noise, the step and the pulse count.

The parts are in _kernel/, and this file joins them into a time stepper. It is
compiled once for each vector level. docs/internals.md has the overview.
"""

cimport cython
from libc.math cimport fabs, isfinite, sqrt
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

include "_kernel/vectors.pxi"
include "_kernel/layout.pxi"
include "_kernel/normals.pxi"
include "_kernel/noise.pxi"
include "_kernel/solve.pxi"
include "_kernel/reaction.pxi"
include "_kernel/pulses.pxi"


# A step is: right sides, first sweep, second sweep. Steps take their first
# sweep forward and backward in turn, so the second sweep of one step runs the
# same way as the first of the next, and one pass over memory does both.
cdef enum Stage:
    FINISH = 1  # the second sweep of the step under way
    BEGIN = 2  # the right sides and first sweep of the next


cdef struct System:
    Layout layout
    double* u
    double* v
    Solver water
    Solver plant
    Reaction reaction
    # The bits of every value of each stretch, or-ed together.
    uint64_t water_signs[STRETCHES]
    uint64_t plant_signs[STRETCHES]


cdef inline void sweep_tile(
    System* system, int stages, int direction, Py_ssize_t first, Py_ssize_t count, Tile increments,
) noexcept nogil:
    """Take the rows first ... first + count - 1 through `stages`."""
    cdef bint is_tail = first == system.layout.rows
    cdef bint forward = direction == FORWARD
    cdef Py_ssize_t length = 1 if is_tail else system.layout.rows
    cdef Py_ssize_t rows_before = 0 if is_tail else first
    cdef Py_ssize_t passed = rows_before if forward else length - rows_before - count
    cdef Py_ssize_t stride = LANES if forward else -LANES
    cdef Py_ssize_t entry = 0 if forward else (count - 1) * LANES
    cdef double* u_tile = system.u + first * LANES
    cdef double* v_tile = system.v + first * LANES
    cdef bint near_start = is_felt(&system.plant, direction, passed)
    cdef bint near_end = is_felt(&system.plant, direction, length - (passed + count - 1))
    cdef bint has_next = passed + count + TILE_ROWS <= length
    cdef Py_ssize_t ahead = TILE_ROWS * stride if has_next and system.layout.n > CACHED else 0
    cdef Reaction reaction = system.reaction
    cdef Sweep water, plant
    cdef f64x u, v, taken
    cdef u64x water_signs, plant_signs
    cdef Py_ssize_t group, stretch, slot, position

    for group in range(LANES // WIDTH64):
        stretch = is_tail * LANES + group * WIDTH64
        water = take_up(&system.water, direction, stretch)
        plant = take_up(&system.plant, direction, stretch)
        water_signs = load_u64(system.water_signs + stretch)
        plant_signs = load_u64(system.plant_signs + stretch)
        slot = entry + group * WIDTH64
        for position in range(passed, passed + count):
            u = load64(u_tile + slot)
            v = load64(v_tile + slot)
            if stages & FINISH:
                u = second_sweep(&water, u, length - position, True)
                v = second_sweep(&plant, v, length - position, near_end)
                water_signs = water_signs | bits64(u)
                plant_signs = plant_signs | bits64(v)
            if stages & BEGIN:
                taken = uptake(u, v)
                u = water_right_side(&reaction, u, taken)
                v = plant_right_side(&reaction, v, taken, increment_at(increments, slot))
                u = first_sweep(&water, u, position, True)
                v = first_sweep(&plant, v, position, near_start)
            if ahead:
                prefetch(u_tile + slot + ahead)
                prefetch(v_tile + slot + ahead)
            store64(u_tile + slot, u)
            store64(v_tile + slot, v)
            slot += stride
        put_down(&system.water, &water, stretch)
        put_down(&system.plant, &plant, stretch)
        store_u64(system.water_signs + stretch, water_signs)
        store_u64(system.plant_signs + stretch, plant_signs)


cdef inline void sweep_all(System* system, Noise noise, int stages, int direction) noexcept nogil:
    """Make one pass over the state."""
    cdef Layout layout = system.layout
    cdef Py_ssize_t tiles = (layout.rows + TILE_ROWS - 1) // TILE_ROWS
    cdef Py_ssize_t index, first, count
    for index in range(tiles + (layout.tail > 0)):
        if index == tiles:
            first = layout.rows
        else:
            first = TILE_ROWS * (index if direction == FORWARD else tiles - 1 - index)
        count = tile_rows(layout, first)
        if stages & BEGIN:
            noise.fill(first, count)
        sweep_tile(system, stages, direction, first, count, noise.tile)
    if stages & BEGIN:
        close_cycle(&system.water, layout, direction)
        close_cycle(&system.plant, layout, direction)


@cython.final
cdef class Stepper(Workspace):
    """Integrates one trajectory. Between calls it holds the plain state u, v.

    The bits of the state do not depend on how the steps are split among calls.
    """

    cdef System system
    cdef Noise noise
    cdef const double[::1] rain
    cdef int64_t rain_from
    cdef double dt, damping, water_lower, water_upper
    cdef readonly int64_t step
    cdef readonly bint blew_up  # in step number `step`

    def __init__(
        self, Noise noise not None, *, double h, double dt, double m, double d, double slope,
        double sigma,
    ):
        cdef System* system = &self.system
        cdef double spread = dt / (h * h)
        cdef double drift = dt * slope / (2.0 * h)
        cdef Layout layout = noise.layout
        self.noise = noise
        self.dt = dt
        self.damping = -1.0
        self.water_lower = d * spread - drift
        self.water_upper = d * spread + drift
        system.layout = layout
        system.u = self.doubles(layout.slots)
        system.v = self.doubles(layout.slots)
        self.reserve(&system.water)
        self.reserve(&system.plant)
        factor(&system.plant, spread, 1 + dt * m, spread, layout)
        system.reaction.plant_kept = system.plant.gain
        system.reaction.plant_uptake = system.plant.gain * dt
        system.reaction.plant_noise = system.plant.gain * sigma

    cdef reserve(self, Solver* solver):
        cdef Py_ssize_t direction
        for direction in range(2):
            solver.powers[direction] = self.doubles(self.system.layout.rows + 1)
            solver.reach[direction] = self.doubles(STRETCHES * STRETCHES)

    def force(self, const double[::1] rain, double damping):
        """Give the rain of the next steps; the last value stays. Call it before any step.

        `damping` is added to both sides of the water equation (see Scheme.uptake).
        """
        cdef System* system = &self.system
        cdef double excess = 1 + self.dt * (1 + damping)
        require_length("rain", rain.shape[0], max(rain.shape[0], 1))
        self.rain = rain
        self.rain_from = self.step
        if damping != self.damping:
            self.damping = damping
            factor(&system.water, self.water_lower, excess, self.water_upper, system.layout)
            system.reaction.water_kept = system.water.gain * (1 + self.dt * damping)
            system.reaction.water_uptake = -system.water.gain * self.dt

    def load(self, const double[::1] u, const double[::1] v, int64_t step):
        """Set the state to that after `step` steps."""
        require_length("u", u.shape[0], self.system.layout.n)
        require_length("v", v.shape[0], self.system.layout.n)
        interleave(self.system.layout, &u[0], self.system.u)
        interleave(self.system.layout, &v[0], self.system.v)
        memset(self.system.water_signs, 0, sizeof(self.system.water_signs))
        memset(self.system.plant_signs, 0, sizeof(self.system.plant_signs))
        self.step = step
        self.blew_up = False

    def store(self, double[::1] u, double[::1] v):
        """Copy the state out."""
        require_length("u", u.shape[0], self.system.layout.n)
        require_length("v", v.shape[0], self.system.layout.n)
        deinterleave(self.system.layout, self.system.u, &u[0])
        deinterleave(self.system.layout, self.system.v, &v[0])

    @property
    def went_negative(self):
        """Whether u, and whether v, was below zero anywhere after any step since `load`."""
        cdef uint64_t water = 0, plant = 0
        cdef Py_ssize_t stretch
        for stretch in range(LANES + self.system.layout.tail):
            water |= self.system.water_signs[stretch]
            plant |= self.system.plant_signs[stretch]
        return bool(water >> 63), bool(plant >> 63)

    @property
    def mean_square_biomass(self):
        """The mean of v^2 over x."""
        cdef double sums[LANES]
        cdef Py_ssize_t lane
        cdef const double* v = self.system.v
        cdef double total = 0.0
        memset(sums, 0, sizeof(sums))
        for _ in range(self.system.layout.rows):
            for lane in range(LANES):
                sums[lane] += v[lane] * v[lane]
            v += LANES
        for lane in range(LANES):
            total += sums[lane] + (v[lane] * v[lane] if lane < self.system.layout.tail else 0.0)
        return total / self.system.layout.n

    cdef inline int begin_step(self) noexcept nogil:
        """Draw the next step's noise and rain, and return the way of its first sweep."""
        cdef double rain = self.rain[min(self.step - self.rain_from, self.rain.shape[0] - 1)]
        self.system.reaction.water_rain = self.system.water.gain * self.dt * rain
        self.noise.draw(self.step)
        self.step += 1
        return FORWARD if self.step % 2 else BACKWARD

    cdef inline bint is_finite(self) noexcept nogil:
        # Every point feeds every carry, so one carry of each field tells.
        return isfinite(self.system.water.carries.second[0] + self.system.plant.carries.second[0])

    cdef void run(self, int64_t steps) noexcept nogil:
        if steps <= 0 or self.blew_up:
            return
        cdef int64_t last = self.step + steps
        cdef uint64_t mode = flush_subnormals()
        cdef int direction = self.begin_step()
        sweep_all(&self.system, self.noise, BEGIN, direction)
        while self.step < last and self.is_finite():
            direction = self.begin_step()
            sweep_all(&self.system, self.noise, FINISH | BEGIN, direction)
        self.blew_up = not self.is_finite()
        sweep_all(&self.system, self.noise, FINISH, 1 - direction)
        restore_float_mode(mode)

    def advance(self, int64_t steps):
        """Take `steps` steps, or stop at the one that blows up."""
        with nogil:
            self.run(steps)

    def watch(self, PulseCounter counter not None, int64_t every, int64_t checks, int64_t pulses):
        """Count pulses every `every` steps until they are not `pulses`; return the count.

        Stops after `checks` counts at the latest, and at a blow-up.
        """
        require_length("the counter's field", counter.n, self.system.layout.n)
        cdef int64_t found = pulses
        with nogil:
            while checks > 0 and found == pulses:
                self.run(every)
                if self.blew_up:
                    break
                deinterleave(self.system.layout, self.system.v, counter.field)
                found = counter.count_field()
                checks -= 1
        return found
