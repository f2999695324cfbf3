"""The paper's claims, each turned into a test on our runs. A score is the mean RMSE over leads 1 to 32."""

from ..common import table
from .experiments import AS_IN_PAPER, REGIMES, SINGLE_MODES, THREE_MODES
from .figures import circle_skills, field_skills, leading_modes, mode_skills, varied_skills

# "Competitive" and "similar" are read as within this share.
MARGIN = 0.05
PARTIAL = "perfect, same modes"
MSM, AR3, SPEKF = (name + AS_IN_PAPER for name in ("msm", "ar3", "spekf"))


def scores(skills):
    return {name: float(skill.rmse[1:33].mean()) for name, skill in skills.items()}


def listed(values, names=None):
    return "; ".join(f"{name} {values[name]:.3g}" for name in names or values)


def beats(row, name, *others):
    return all(row[name] < row[other] for other in others)


# Each claim is its text, whether it holds in each of its cases, and the numbers of the first.


def setting_claims(e):
    s = scores(circle_skills(e))
    noisy = min(value for name, value in s.items() if name != "clean data")
    holds = s["clean data"] < noisy < s["0 lags"]
    yield "Circle: lags reduce the error, but never to that of clean data", [holds], listed(s)
    rows = [scores(varied_skills(e, mode, "lags")) for mode in (8, 18)]
    holds = [2 <= int(min(row, key=row.get).removeprefix("lags=")) <= 10 for row in rows]
    yield "Modes 8 and 18: the best number of lags is from 2 to 10", holds, listed(rows[0])
    skills = varied_skills(e, 8, "n_basis")
    first, last = ({name: float(skill.rmse[lead]) for name, skill in skills.items()} for lead in (0, -1))
    few, *_, many = skills
    holds = first[few] > first[many] and last[few] < (1 + MARGIN) * last[many]
    yield "Fewer basis functions raise the initial error, and hardly the later", [holds], f"lead 32: {listed(last)}"


def single_mode_claims(e):
    s = {(f, mode): scores(mode_skills(e, f, [mode])) for f in e.size.forcings for mode in SINGLE_MODES}
    holds = [min(row, key=row.get) == "perfect" for row in s.values()]
    yield "The perfect model that sees every point is best", holds, listed(s[6, 8], ["perfect", "diffusion"])
    holds = [beats(s[6, mode], "diffusion", PARTIAL) for mode in (8, 18)]
    numbers = listed(s[6, 8], ["diffusion", PARTIAL])
    yield "F = 6, modes 8 and 18: diffusion beats the perfect model that sees that mode alone", holds, numbers
    row = s[6, 8] | {"climatology": e.climatology(6, [8])}
    holds = min(row[MSM], row[AR3]) > 0.9 * row["climatology"]
    yield "F = 6, mode 8: MSM and AR3 have very little skill", [holds], listed(row, [MSM, AR3, "climatology"])
    four = {name: s[6, 13][name] for name in ("diffusion", MSM, AR3, PARTIAL)}
    holds = max(four.values()) < (1 + MARGIN) * min(four.values())
    yield "F = 6, mode 13: the four models are similar", [holds], listed(four)
    rivals = {
        "the paper's baselines": [MSM, AR3, PARTIAL, "persistence"],
        "MSM and AR3 with a fitted rate": ["msm", "ar3"],
    }
    for which, names in rivals.items():
        holds = [beats(s[forcing, 8], "diffusion", *names) for forcing in e.size.forcings]
        yield f"Mode 8, at each F: diffusion beats {which}", holds, listed(s[6, 8], ["diffusion", names[0]])
    holds = [beats(row, "diffusion", "linear") for row in s.values()]
    yield "Diffusion beats `baseline.linear`", holds, listed(s[6, 8], ["diffusion", "linear"])


def many_mode_claims(e):
    rows = [scores(mode_skills(e, forcing, THREE_MODES)) for forcing in e.size.forcings]
    holds = [beats(row, "diffusion", "joint diffusion") for row in rows]
    yield "Modes 7 to 9: separate models beat the joint one", holds, listed(rows[0], ["diffusion", "joint diffusion"])
    holds = [row["diffusion"] < (1 + MARGIN) * row[PARTIAL] for row in rows]
    numbers = listed(rows[0], ["diffusion", PARTIAL])
    yield "Modes 7 to 9: separate models compete with the perfect model that sees those modes", holds, numbers
    rows = [scores(field_skills(e, forcing)) for forcing in e.size.forcings]
    holds = [row["perfect"] < row["diffusion"] < row["persistence"] for row in rows]
    yield "The whole field: diffusion lies between the perfect model and persistence", holds, listed(rows[0])


def qg_claims(e):
    s = {(r, mode): scores(mode_skills(e, r, [mode])) for r in REGIMES for mode in leading_modes(e, r)[0]}
    jet = s.pop(("ocean", (0, 1)), None)
    if jet is not None:
        holds = beats(jet, "spekf", "diffusion")
        yield "QG ocean, mode (0, 1): SPEKF beats diffusion", [holds], listed(jet, ["diffusion", "spekf"])
    rows = list(s.values())
    holds = [beats(row, "diffusion", "spekf", "persistence") for row in rows]
    yield "QG's other leading modes: diffusion beats SPEKF and persistence", holds, listed(rows[0])
    skills = [field_skills(e, regime) for regime in REGIMES]
    rows = list(map(scores, skills))
    holds = [row["diffusion"] < row["spekf"] < row["persistence"] for row in rows]
    yield "QG's network: diffusion is best, then SPEKF, then persistence", holds, listed(rows[0])
    rows = [
        {name: float(found[name].rmse[-1]) for name in ("diffusion", "spekf", SPEKF)}
        | {"climatology": e.climatology(regime)}
        for regime, found in zip(REGIMES, skills)
    ]
    holds = [row["diffusion"] <= row["climatology"] < row["spekf"] for row in rows]
    yield "QG's network: SPEKF ends above the climatological error, and diffusion does not", holds, listed(rows[0])


def claims_table(e):
    groups = (setting_claims, single_mode_claims, many_mode_claims, qg_claims)
    rows = []
    for claim, holds, numbers in (claim for group in groups for claim in group(e)):
        verdict = "yes" if all(holds) else f"**in {sum(holds)} of {len(holds)}**" if any(holds) else "**no**"
        rows.append([claim, verdict, numbers])
    return table(["claim", "reproduced", "our numbers, for the first case"], rows)


def testbed_table(e):
    rows = []
    for regime in REGIMES:
        shares = leading_modes(e, regime)[1][:3]
        parts = [
            f"({k}, {m}) {v:.1%}"
            for k, m, v in zip(shares.wavenumber_x.values, shares.wavenumber_y.values, shares.values)
        ]
        rows.append([f"QG {regime}: largest variance shares among the network's 12 modes", "; ".join(parts)])
    return table(["measure", "value"], rows)
