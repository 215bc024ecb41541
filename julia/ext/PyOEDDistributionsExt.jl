"Quadrature and quasi-Monte Carlo for correlated normal and log-normal priors."
module PyOEDDistributionsExt

using Distributions: AbstractMvNormal, MvLogNormal, Normal, cov, mean, quantile
using LinearAlgebra: Symmetric, cholesky
using PyOED: PyOED

function PyOED.from_cube(prior::AbstractMvNormal, cube::Matrix{Float64})
    return mean(prior) .+ cholesky(Symmetric(Matrix(cov(prior)))).L * quantile.(Normal(), cube)
end

PyOED.from_cube(prior::MvLogNormal, cube::Matrix{Float64}) = exp.(PyOED.from_cube(prior.normal, cube))

end
