"""The planner beside the paper's four baselines. All meet the same starts and the same hidden types."""

import coplayer as cp

game = cp.make("pursuit-evasion")
population = cp.load_population("pursuit-evasion")

print("\nMean return as the pursuer, with 95% intervals (30 episodes, 150 simulations a step)")
for method in ["potmmcp", "ipomcp-meta", "ipomcp-random", "meta-policy", "best-response"]:
    result = cp.evaluate(game, population, agent=1, method=method, episodes=30, simulations=150)
    note = "  (told the true type)" if method == "best-response" else ""
    print(f"  {method:<14} {result.mean_return:6.2f} ± {result.ci95:.2f}{note}", flush=True)
