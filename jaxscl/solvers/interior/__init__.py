"""Newton's subproblem for a `Polyhedral` penalty, solved exactly by an interior-point method."""
