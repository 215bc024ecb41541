# The integrator behind a `Stepper`. Its type depends on the algorithm alone, so it is compiled once for all models.

"Calls `f(result, state, stepper, clock)` for the library, which knows nothing of steppers."
struct OnStepper{F} <: Function
    f::F
    stepper::Stepper
end

(call::OnStepper)(result, state, _, clock) = call.f(result, state, call.stepper, Float64(clock))

struct Outside
    stepper::Stepper
end

(outside::Outside)(state, _, clock) = PyOED.is_outside(state, outside.stepper, clock)

"The maximum norm, in which what is not a number is huge: such a step is then shortened, and does not end the solve."
largest(value::Number, _) = abs(value)
largest(values, _) = maximum(value -> isnan(value) ? PyOED.HUGE : min(abs(value), PyOED.HUGE), values)

function PyOED.can_step(alg::AbstractODEAlgorithm)
    return startswith(string(nameof(parentmodule(typeof(alg)))), "OrdinaryDiffEq") && isadaptive(alg)
end

function PyOED.open_integrator(alg::AbstractODEAlgorithm, s::Stepper)
    jac, tgrad = OnStepper(PyOED.library_jacobian!, s), OnStepper(PyOED.library_trend!, s)
    f = ODEFunction{true, FullSpecialize}(OnStepper(PyOED.library_rate!, s); jac, tgrad)
    integrator = init(
        ODEProblem{true, FullSpecialize}(f, copy(s.state), (0.0, 1.0)),
        alg;
        UNSAVED...,
        calck = true,
        dt = 1.0,
        reltol = 1.0e-6,
        abstol = ones(length(s.state)),
        internalnorm = largest,
        isoutofdomain = Outside(s),
        unstable_check = Returns(false),
        verbose = silent(),
    )
    return integrator, Int(alg_order(alg))
end

function PyOED.restart_integrator!(integrator, s::Stepper)
    reinit!(integrator, s.state; t0 = 0.0, tf = s.length, erase_sol = false, reset_dt = false, reinit_callbacks = false)
    integrator.dt = s.proposed
    set_proposed_dt!(integrator, s.proposed)
    return
end

function PyOED.step_integrator!(integrator, s::Stepper)
    options = integrator.opts
    options.reltol, options.dtmin, options.dtmax = s.block.rtol, s.shortest, s.longest
    copyto!(options.abstol, s.abstol)
    step!(integrator)
    copyto!(s.state, integrator.u)
    is_sound(integrator) || return false
    s.clock, s.proposed = integrator.t, get_proposed_dt(integrator)
    return true
end

function PyOED.interpolate_integrator!(integrator, s::Stepper)
    # After a step that the end of the span has cut short, `dt` may be the uncut one, and the interpolant would use it.
    integrator.dt = integrator.t - integrator.tprev
    integrator(s.sample, s.sampled)
    return
end

is_sound(integrator) = integrator.sol.retcode in (ReturnCode.Default, ReturnCode.Success)
