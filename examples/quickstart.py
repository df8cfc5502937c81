"""Fit two families to simulated wind, compare them by LOO, and map the better one."""

import pmst

FAMILIES = {"gneiting": ["beta"], "product_sum": ["k1", "k2", "k3"]}


def main() -> None:
    wind = pmst.datasets.simulate_wind(stations=12, days=20)
    print(f"Simulated wind: {len(wind)} rows; true beta {wind.attrs['parameters']['beta']}")
    fits = {}
    for family, names in FAMILIES.items():
        fits[family] = fit = pmst.fit(
            wind,
            "speed",
            space=["x", "y"],
            time="date",
            family=family,
            transform="sqrt",
            random_seed=1,
        )
        print(f"\n{family}\n{fit.summary().loc[names].round(3).to_string()}\n")

    table = pmst.compare(fits)
    print(table.to_string(float_format="{:.2f}".format))

    best = fits[table.index[0]]
    figure = pmst.plot.maps(best.predict(best.grid(resolution=5, times=["2024-01-15"])))
    figure.suptitle(f"Simulated wind, {table.index[0]}")
    figure.savefig("quickstart.png", dpi=90)
    print("\nWrote quickstart.png")


if __name__ == "__main__":
    main()
