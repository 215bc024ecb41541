"""
Bayesian optimal experimental design for controlled ODE models.

State a [`Problem`](@ref), [`optimize`](@ref) its controls and readings, and evaluate a
[`Design`](@ref) with [`score`](@ref) and [`information_gain`](@ref). The same kernels are the
Julia engine of the Python package pyoed.
"""
module PyOED

import ForwardDiff
import Ipopt
import JuMP
using ForwardDiff: Dual
using FunctionWrappers: FunctionWrapper
using JuMP: MOI
using LinearAlgebra: Diagonal, SymTridiagonal, Symmetric, dot, eigen, norm, svd
using PrecompileTools: @compile_workload
using Random: AbstractRNG, Xoshiro, randperm
using SIMD: Vec, vifelse, vload, vloada, vstore, vstorea
using Sobol: SobolSeq, next!
using SparseArrays: SparseMatrixCSC, nzrange, sparse
using SpecialFunctions: erfc, erfcinv
using Statistics: mean, quantile, std

export Model, ODEModel, Dose, Event, Sensor, Control, Problem, Design, Mixture, Samples, HermiteNodes, SobolNodes
export EIG, Inst, Tilt, Linearised, AOptimal, DOptimal, EOptimal
export optimize, round_design, score, simulate, information_gain
export Objective, Result, InformationGain

include("numerics/vector_math.jl")
include("numerics/rows.jl")
include("numerics/deadline.jl")
include("spec/system.jl")
include("spec/criteria.jl")
include("engines/block.jl")
include("engines/threads.jl")
include("engines/explicit.jl")
include("engines/stiff.jl")
include("engines/roots.jl")
include("engines/stepping.jl")
include("engines/library.jl")
include("engines/trajectory.jl")
include("engines/differences.jl")
include("engines/propagation.jl")
include("engines/density.jl")
include("engines/charlier.jl")
include("engines/configurations.jl")
include("engines/stage.jl")
include("engines/gaussian.jl")
include("engines/tables.jl")
include("engines/tensor.jl")
include("engines/tilt.jl")
include("engines/surrogates.jl")
include("engines/fisher.jl")
include("engines/relaxed.jl")

include("problem/checks.jl")
include("problem/doses.jl")
include("problem/model.jl")
include("problem/joint.jl")
include("problem/prior.jl")
include("spec/lanewise.jl")
include("spec/dosing.jl")
include("spec/dynamics.jl")
include("spec/jumps.jl")
include("spec/roots.jl")
include("spec/kernels.jl")
include("spec/timeline.jl")
include("spec/systems.jl")
include("spec/routes.jl")
include("problem/problem.jl")
include("problem/design.jl")
include("problem/criteria.jl")
include("evaluate/score.jl")
include("evaluate/gain.jl")
include("objectives/stabilising.jl")
include("objectives/schedule.jl")
include("objectives/relaxation.jl")
include("objectives/criterion.jl")
include("objectives/pairwise_kernels.jl")
include("objectives/draws.jl")
include("objectives/pairwise_distance.jl")
include("objectives/nested.jl")
include("objectives/laplace.jl")
include("search/iterate.jl")
include("search/rounding.jl")
include("search/starts.jl")
include("search/quasi_newton.jl")
include("search/exchange.jl")
include("search/local.jl")
include("search/multistart.jl")
include("search/optimize.jl")
include("utilities/surrogate.jl")
include("utilities/selection.jl")
include("utilities/parameters.jl")
include("show.jl")
include("usage.jl")

include("bridge.jl")
include("precompile.jl")

end
