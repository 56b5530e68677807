"""From prices to a walk-forward backtest of a CVaR mandate. It needs `distcomp[skfolio]`.

Each quarter, the fund takes the least CVaR over the last two years, within its sector limits and
a turnover of 20%.
"""

from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import EqualWeighted
from skfolio.preprocessing import prices_to_returns

from distcomp.skfolio import RiskAversePortfolio

QUARTER = 63

prices = load_sp500_dataset().loc["2017":]
returns = prices_to_returns(prices)

fund = RiskAversePortfolio(
    risk="cvar",
    objective="min-risk",
    bounds=(0, 0.15),
    groups={
        "Tech": ["AAPL", "AMD", "MSFT"],
        "Health": ["JNJ", "LLY", "MRK", "PFE", "UNH"],
        "Staples": ["KO", "PEP", "PG", "WMT"],
    },
    constraints=["Tech >= 10%", "Health <= 30%", "Staples <= 2 * Health"],
    max_turnover=0.2,
    # The returns are daily, so a cost of 0.1% for each trade is spread over the days it is held.
    transaction_costs=0.001 / QUARTER,
)
windows = WalkForward(train_size=8 * QUARTER, test_size=QUARTER)
backtest = cross_val_predict(fund, returns, cv=windows)
equal = cross_val_predict(EqualWeighted(), returns, cv=windows)

for name, run in (("mandate", backtest), ("equal weights", equal)):
    print(f"{name}: {run.annualized_mean:.1%} a year, daily CVaR {run.cvar:.2%}")
for limit in fund.fit(returns[-8 * QUARTER :]).result_.report["binding"]:
    print(f"binds today: {limit['limit']}, at a shadow price of {limit['shadow_price']:.2g}")
