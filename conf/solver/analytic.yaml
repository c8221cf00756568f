name: analytic
