"""L ∂ρ = −(∂L)ρ, together with the steady state."""
