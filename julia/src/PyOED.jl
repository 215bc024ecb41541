"""
Bayesian optimal experimental design for controlled ODE models.

State a [`Problem`](@ref), [`optimize`](@ref) its controls and readings, and judge a
[`Design`](@ref) with [`score`](@ref) and [`information_gain`](@ref). The same kernels are the
Julia engine of the Python package pyoed.
"""
module PyOED

import ForwardDiff
import Ipopt
import JuMP
import LinearSolve
import OrdinaryDiffEqRosenbrock
import OrdinaryDiffEqTsit5
import SciMLBase
using ForwardDiff: Dual
using FunctionWrappers: FunctionWrapper
using JuMP: MOI
using LinearAlgebra: Diagonal, SymTridiagonal, Symmetric, eigen, norm, svd
using OrdinaryDiffEqCore: perform_step!
using OrdinaryDiffEqRosenbrock: Rodas5P
using OrdinaryDiffEqTsit5: Tsit5
using PrecompileTools: @compile_workload
using Random: AbstractRNG, Xoshiro
using SIMD: Vec, vifelse, vload, vstore
using SciMLBase: FullSpecialize, ODEFunction, ODEProblem, init
using Sobol: SobolSeq, next!
using SparseArrays: SparseMatrixCSC, nzrange, sparse
using SpecialFunctions: erf, erfc
using Statistics: mean, quantile, std

export Model, Sensor, Control, Problem, Design, Mixture, Samples, HermiteNodes, SobolNodes
export Inst, Tilt, Linearised, AOptimal, DOptimal, EOptimal
export optimize, round_design, score, simulate, information_gain
export Objective, Result, InformationGain

include("engine/vector_math.jl")
include("engine/spec.jl")
include("engine/operations.jl")
include("engine/codegen.jl")
include("engine/block.jl")
include("engine/threads.jl")
include("engine/explicit.jl")
include("engine/lane_lu.jl")
include("engine/stiff.jl")
include("engine/trajectory.jl")
include("engine/propagation.jl")
include("engine/density.jl")
include("engine/charlier.jl")
include("engine/configurations.jl")
include("engine/stage.jl")
include("engine/gaussian.jl")
include("engine/tables.jl")
include("engine/tensor.jl")
include("engine/tilt.jl")
include("engine/surrogates.jl")
include("engine/fisher.jl")
include("engine/relaxed.jl")

include("problem/checks.jl")
include("problem/model.jl")
include("problem/prior.jl")
include("problem/lanewise.jl")
include("problem/systems.jl")
include("problem/problem.jl")
include("problem/design.jl")
include("criteria.jl")
include("evaluate/score.jl")
include("evaluate/information.jl")
include("search/program.jl")
include("search/rounding.jl")
include("search/optimize.jl")
include("show.jl")

include("bridge.jl")
include("precompile.jl")

end
