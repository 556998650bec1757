"""The report's plain words."""

JOBS = {
    "flows": (
        "Flows from link counts",
        "The flow on each route, and between each origin and destination, from counts on links.",
    ),
    "matrix": (
        "Trip matrix from zone totals",
        "The trips between each pair of zones, from the trips leaving and entering each zone.",
    ),
    "dynamic": ("Flows through time", "The flow on each route in every period, from series of counts on links."),
    "times": ("Link travel times", "The mean time on each link, from the times of whole trips."),
    "assign": (
        "Traffic assignment",
        "The flow and the travel time on each link, when the demand is loaded on the network.",
    ),
}
NO_MAP = (
    "There is no map, because no coordinates were given for the network's nodes. The busiest links are shown below."
)
METHODS = {
    "mcmc": "drawing many whole-number answers that fit the data, each as often as it is probable (Markov chain Monte Carlo)",
    "gibbs": "drawing whole series of flows, and how they carry over between periods, in turn (Gibbs sampling)",
    "nuts": "drawing many plausible answers, guided by gradients (the No-U-Turn sampler)",
    "map": "finding the most probable answer, with approximate intervals around it",
    "em": "finding the most probable mean flows (Li's EM algorithm), with approximate intervals",
    "mle": "finding the mean flows that make the counts most likely, without a prior",
    "moments": "matching the counts' means and covariances (Vardi's method), which gives no intervals",
    "furness": "scaling rows and columns until they meet the totals (Furness's method), which gives no intervals",
    "mixture": "maximum likelihood, with each trip of unknown route shared among the routes it could have taken",
    "hard": "maximum likelihood, with each trip of unknown route given to its likeliest route",
    "split": "splitting each trip's time among its links in fitted proportions",
    "user equilibrium": "moving trips between routes until no driver has a cheaper one (user equilibrium)",
    "logit equilibrium": "sharing trips among routes by their costs, until flows and times agree (logit equilibrium)",
    "equilibrium": "adjusting the prior until its equilibrium explains the counts (Gauss-Newton), with approximate intervals",
}
CAPTIONS = {
    "estimates": (
        "Largest flows",
        "Each dot is an estimate. A bar is its interval, and a cross is the prior, where there is one.",
    ),
    "series": ("Flows through time", "The busiest routes. The band is the interval in each period."),
    "link_times": (
        "Link times",
        "The interval is for the link's mean time. Single vehicles vary more, as the grey bar shows.",
    ),
    "matrix": ("Origin-destination matrix", "Darker cells have more trips. Grey cells are pairs with no route."),
    "loads": ("Loads", "The riders on board between each stop and the next, over all runs. Exact counts fix them."),
    "trip_lengths": ("Trip lengths", "The share of trips in each band of cost."),
    "map": ("Map", "Wider and darker links have larger values. Grey links have no estimate."),
    "congestion": (
        "Congestion",
        "Colour is flow over capacity, and width is flow. Above 1, a link is overloaded. Grey links have no capacity.",
    ),
    "changes": (
        "Where the scheme changes flows",
        "Red links gain traffic and blue links lose it. On grey links the change is not clear of zero.",
    ),
    "link_changes": (
        "Largest changes",
        "Each dot is the flow with the scheme less the flow without it. A bar is its interval, where the demand has one.",
    ),
    "link_flows": ("Busiest links", "Each dot is a link's flow. A bar is its interval, where the demand has one."),
    "counts": ("Modelled against counted flows", "Points on the diagonal match their counts."),
    "detectors": (
        "Detectors",
        "A bias is a detector's reading over the true flow, so 1 is right. Where the data cannot tell, it stays near 1 "
        "with a wide interval. Discounted periods had little or no say in the fit.",
    ),
    "prior": (
        "Change from the prior",
        "Points on the diagonal are unchanged. Trip ends are the totals by origin and by destination.",
    ),
    "traces": (
        "The slowest quantities to settle",
        "Each line is one chain. Lines that cover the same range have mixed well.",
    ),
}
TERMS = {
    "interval": "The range that holds the true value with the stated probability, if the model is right.",
    "sd": "Standard deviation: the typical size of the estimate's error.",
    "converged": "The computation has settled, so running longer would change little. The model may still be wrong.",
    "prior": "What was believed before these data, such as an older survey or model.",
    "OD": "Origin-destination: from one zone to another, by any route.",
    "chain": "One of many independent runs of the sampler. A draw is one complete answer from a chain.",
    "R-hat": "How much chains that started apart still disagree. It must be under 1.01.",
    "ESS": "Effective sample size: how many independent draws the run is worth. It must be over 400.",
    "cross-validation": "Predicting each link's counts from the prior and the other links' counts, as a test of the fit.",
    "relative gap": "How far the flows are from equilibrium, as a share. At 0, no more trips would change route.",
    "clear of zero": "Too large to be explained by the uncertainty of the demand, or by the computation's error.",
    "GEH": "The scaled gap between a modelled and a counted hourly flow. The usual guideline is under 5 for 85% of counts.",
    "%RMSE": "The root mean square gap between modelled and counted flows, as a percentage of the mean count.",
    "R²": "The share of the variation in the estimates that the prior explains. 1 means a perfect straight line.",
}
PARAMETERS = {
    "prior_weight": "How many periods of perfect data the prior is worth.",
    "dispersion": "How much more flows vary than Poisson counts: the variance is (1 + dispersion) × mean.",
    "count_error": "The typical error of a count, as a share of it.",
    "growth": "The factor by which traffic overall exceeds the prior.",
    "origin_growth_sd": "How much growth differs between origins, as a share.",
    "destination_growth_sd": "How much growth differs between destinations, as a share.",
    "link_growth_sd": "How much growth differs between links of usual volume, as a share.",
    "cell_sd": "How far the prior is out for a single pair, as a share, after growth overall and by zone.",
    "route_choice_error": "How far the link times and capacities that drivers act on differ from the network file's, as a share.",
    "trip_length_growth": "A pair's trips have grown as its cost to this power. Above 0, long trips have grown the most.",
    "total_travel_time": "Each link's flow times its travel time, summed over the links, in the network's unit of time.",
    "total_travel_time_change": "The total travel time with the scheme less that without it. Below 0, the scheme saves time.",
    "beta": "Deterrence: each unit of cost multiplies trips by exp(−beta).",
    "alpha": "Deterrence: trips fall as cost to the power −alpha.",
    "scatter": "How far a typical route's mean time lies from the sum of its links (sd). 0 means that they add up.",
    "scatter_constant": "The part of the scatter's variance that every route has.",
    "scatter_slope": "What each unit of a route's time adds to the scatter's variance.",
    "trip_delay_sd": "The likely size of the delay that every trip shares.",
    "origin_delay_sd": "How much the time to enter varies among origins (sd).",
    "destination_delay_sd": "How much the time to leave varies among destinations (sd).",
    "turn_delay_sd": "How much the delay between two links varies among turns (sd).",
    "two_way_delay_sd": "How much the delay that a turn shares with its reverse varies (sd).",
    "misfit": "The factor on the variances that allows for routes whose times do not add up. 1 means none was needed.",
    "matrix scatter": "How far a pair's trips stray from the overall pattern, as a share.",
    "dynamic scatter": "How much a large flow varies by chance from period to period, as a share.",
    "dynamic dispersion": "How much a small flow varies by chance: its variance over its mean.",
    "level_sd": "How far routes have shifted for good since the survey, as a share.",
    "memory": "How much of a route's own deviation typically carries over to the next period.",
    "noise_sd": "The typical size of a route's own new deviation in each period, as a share.",
    "overall_sd": "How much all flows rise and fall together, as a share.",
    "origin_sd": "How much the flows from one origin rise and fall together, as a share.",
    "destination_sd": "How much the flows to one destination rise and fall together, as a share.",
    "overall_memory": "How much of the overall rise or fall carries over to the next period.",
    "origin_memory": "How much of an origin's rise or fall carries over to the next period.",
    "destination_memory": "How much of a destination's rise or fall carries over to the next period.",
    "total_error": "The typical error of a total, as a share of it.",
    "mean_cost": "The mean cost of a trip.",
}
