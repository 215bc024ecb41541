# Joint priors, such as those of Distributions.jl.

const JOINT_NODES = 512 # random draws, where a joint prior has no map from the unit cube

"A `distribution` of vectors, whose entries are the model's parameters in order."
struct Joint
    distribution::Any
end

"""
Values (parameters, count) of a joint distribution from points of the unit cube, where its Rosenblatt transform is
known. The extension on Distributions.jl defines it for `MvNormal` and `MvLogNormal`.
"""
function from_cube end

has_transform(prior::Joint) = applicable(from_cube, prior.distribution, zeros(0, 0))
dimension(prior::Joint) = length(prior.distribution)

function is_joint(given)
    given isa Union{AbstractArray, AbstractDict, AbstractSet, AbstractString, Tuple, Number, Type} && return false
    try
        return size(rand(Xoshiro(0), given, 2)) == (length(given), 2)
    catch error
        error isa InterruptException && rethrow()
        return false
    end
end

function Joint(given, names)
    is_joint(given) ||
        refuse("The prior must be a named tuple for $(listed(names)), a Mixture or Samples. $JOINT_PRIORS")
    length(given) == length(names) ||
        refuse("The joint prior has $(length(given)) entries, but the parameters are $(listed(names)).")
    return Joint(given)
end

function transform(prior::Joint, cube::Matrix{Float64})
    shares = clamp.(cube[1:(end - 1), :], 1.0e-300, 1 - eps())
    has_transform(prior) && return Matrix{Float64}(from_cube(prior.distribution, shares))
    return Matrix{Float64}(rand(Xoshiro(reinterpret(UInt64, cube[1])), prior.distribution, size(cube, 2)))
end
