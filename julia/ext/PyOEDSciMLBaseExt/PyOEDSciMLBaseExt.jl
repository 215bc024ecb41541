"Models from SciML's `ODEProblem`s, and the solvers of DifferentialEquations.jl."
module PyOEDSciMLBaseExt

import ForwardDiff
using LinearAlgebra: I, issuccess, lu, norm, nullspace
using PyOED: PyOED, Model, Origin, Stepper, Timeline
using PyOED: check_named, checked, common_type, is_numbers, listed, name_list, refuse, shown, stop_times, tried, typed
using SciMLBase: SciMLBase, AbstractODEAlgorithm, CallbackSet, FullSpecialize, NoInit, ODEFunction, ODEProblem
using SciMLBase: ReturnCode, alg_order, derivative_discontinuity!, get_proposed_dt, init, isadaptive, isinplace
using SciMLBase: reinit!, set_proposed_dt!, step!, unwrapped_f

"The verbosity of a solve, whose failure PyOED reports itself. Every solver loads the package that defines it."
silent() = Base.root_module(Base.PkgId(Base.UUID("a6db7da4-7206-11f0-1eab-35f2a5dbe1d1"), "SciMLLogging")).None()

"Readings are taken from the integrator itself."
const UNSAVED = (
    saveat = (),
    save_on = false,
    save_everystep = false,
    save_start = false,
    save_end = false,
    dense = false,
)

include("integrator.jl")
include("arrays.jl")
include("settings.jl")
include("solve.jl")
include("model.jl")

end
