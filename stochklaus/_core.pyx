"""The compiled core: the implicit solve, the noise, the step and the pulse count.

The parts are in _kernel/, and this file joins them into the paper's step. It is
compiled once for each vector level. docs/internals.md has the overview.
"""

cimport cython
from libc.math cimport cos, exp, fabs, isfinite, log, pow, sin, sqrt, tanh
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

include "_kernel/vectors.pxi"
include "_kernel/layout.pxi"
include "_kernel/normals.pxi"
include "_kernel/noise.pxi"
include "_kernel/solve.pxi"
include "_kernel/elimination.pxi"
include "_kernel/pulses.pxi"
include "_kernel/stepper.pxi"
include "_kernel/implicit.pxi"
include "_kernel/program.pxi"
include "_kernel/line.pxi"
include "_kernel/plane_noise.pxi"
include "_kernel/plane_sweeps.pxi"
include "_kernel/plane.pxi"


# A step is: right sides, first sweep, second sweep. Steps take their first
# sweep forward and backward in turn, so the second sweep of one step runs the
# same way as the first of the next, and one pass over memory does both.

cdef struct Reaction:
    # Each is already multiplied by the gain of its field's solver.
    double water_kept
    double water_rain
    double water_uptake
    double plant_kept
    double plant_uptake
    double plant_noise


cdef struct System:
    Layout layout
    Field* u
    Field* v
    Solver water
    Solver plant
    Reaction reaction


cdef inline f64x water_right_side(const Reaction* terms, f64x u, f64x taken) noexcept nogil:
    """Return u + dt (a - u v^2)."""
    cdef f64x supplied = fma64(all64(terms.water_kept), u, all64(terms.water_rain))
    return fma64(all64(terms.water_uptake), taken, supplied)


cdef inline f64x plant_right_side(
    const Reaction* terms, f64x v, f64x taken, f64x increment,
) noexcept nogil:
    """Return v + dt u v^2 + sigma v dW, with v from the start of the step (Ito)."""
    cdef f64x growth = fma64(all64(terms.plant_noise), increment, all64(terms.plant_kept))
    return fma64(all64(terms.plant_uptake), taken, v * growth)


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
    cdef double* u_tile = system.u.values + first * LANES
    cdef double* v_tile = system.v.values + first * LANES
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
        water_signs = load_u64(system.u.signs + stretch)
        plant_signs = load_u64(system.v.signs + stretch)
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
                taken = u * (v * v)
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
        store_u64(system.u.signs + stretch, water_signs)
        store_u64(system.v.signs + stretch, plant_signs)


cdef inline void sweep_all(System* system, Noise noise, int stages, int direction) noexcept nogil:
    """Make one pass over the state."""
    cdef Layout layout = system.layout
    cdef Py_ssize_t index, first, count
    for index in range(tile_count(layout)):
        first = tile_start(layout, index, direction)
        count = tile_rows(layout, first)
        if stages & BEGIN:
            noise.fill(first, count)
        sweep_tile(system, stages, direction, first, count, noise.tile)
    if stages & BEGIN:
        close_cycle(&system.water, layout, direction)
        close_cycle(&system.plant, layout, direction)


@cython.final
cdef class ExplicitStepper(Stepper):
    """Steps Klausmeier's u and v with the uptake explicit. The forcing is the rainfall."""

    cdef System system
    cdef Noise noise
    cdef double dt, damping, water_lower, water_upper

    def __init__(
        self, Noise noise not None, *, double h, double dt, double m, double d, double slope,
        double sigma,
    ):
        cdef System* system = &self.system
        cdef double spread = dt / (h * h)
        cdef double drift = dt * slope / (2.0 * h)
        self.hold(noise.layout, 1, 2, 1)
        self.noise = noise
        self.dt = dt
        self.damping = -1.0
        self.water_lower = d * spread - drift
        self.water_upper = d * spread + drift
        system.layout = self.layout
        system.u = &self.fields[0]
        system.v = &self.fields[1]
        self.reserve(&system.water)
        self.reserve(&system.plant)
        factor(&system.plant, spread, 1 + dt * m, spread, self.layout)
        system.reaction.plant_kept = system.plant.gain
        system.reaction.plant_uptake = system.plant.gain * dt
        system.reaction.plant_noise = system.plant.gain * sigma

    cdef set_damping(self, const double[::1] damping):
        cdef System* system = &self.system
        cdef double excess = 1 + self.dt * (1 + damping[0])
        if damping[0] != self.damping:
            self.damping = damping[0]
            factor(&system.water, self.water_lower, excess, self.water_upper, self.layout)
            system.reaction.water_kept = system.water.gain * (1 + self.dt * self.damping)
            system.reaction.water_uptake = -system.water.gain * self.dt

    cdef inline int begin_step(self) noexcept nogil:
        """Draw the next step's noise and rain, and return the way of its first sweep."""
        self.system.reaction.water_rain = self.system.water.gain * self.dt * self.forcing_now()[0]
        self.noise.draw(self.step)
        self.step += 1
        return FORWARD if self.step % 2 else BACKWARD

    cdef inline bint is_finite(self) noexcept nogil:
        # Every point feeds every carry, so one carry of each field tells.
        return isfinite(self.system.water.carries.second[0] + self.system.plant.carries.second[0])

    cdef void run_until(self, int64_t last) noexcept nogil:
        cdef int direction = self.begin_step()
        sweep_all(&self.system, self.noise, BEGIN, direction)
        while self.step < last and self.is_finite():
            direction = self.begin_step()
            sweep_all(&self.system, self.noise, FINISH | BEGIN, direction)
        self.blew_up = not self.is_finite()
        sweep_all(&self.system, self.noise, FINISH, 1 - direction)
