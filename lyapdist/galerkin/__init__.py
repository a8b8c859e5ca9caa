"""What a model is: quadratic systems, flow models, reduced models and their bounds."""
