"""Where the files of the forecasting suite are published."""

from benchmarks.downloads import github

SOURCES = {
    "hospital.rda": github(
        "cran/expsmooth",
        "1c8e4c57f557bc5b2ea64eb130647f6d70d7545e",
        "data/hospital.rda",
        "d0699e2c1bdcc308687876e1fbc8bebaf1db3189a509083a27976bb3293d4675",
    ),
    "carparts.rda": github(
        "cran/expsmooth",
        "1c8e4c57f557bc5b2ea64eb130647f6d70d7545e",
        "data/carparts.rda",
        "81f1d1f1785278e376651ff447b6b0e0a2cf763373f01d61fe04fad0b7f20b0c",
    ),
    "covid_deaths_dataset.tsf": github(
        "emizion10/msml-dspd",
        "6e45e179336c0752d77b2054cc57fbf8f93c27cb",
        "papers/Stochastic_Process_Diffusion/tsdiff/data/covid_deaths_dataset.tsf",
        "74e078a1254dd48b7fd94a8a85c18ebc1027c940201e9a62979c9bf92346848d",
    ),
    "us_births_dataset.tsf": github(
        "emizion10/msml-dspd",
        "69935a7df5bf1c88e4003d2aaeaa804f6e487f19",
        "papers/Stochastic_Process_Diffusion/tsdiff/data/us_births_dataset.tsf",
        "56446ad80ff66c1a328bb0d655f41814b8635a1da44e45423a9e19d8a8cb451a",
    ),
    "exchange_rate.txt.gz": github(
        "laiguokun/multivariate-time-series-data",
        "7f402f185cc2435b5e66aed13a3b560ed142e023",
        "exchange_rate/exchange_rate.txt.gz",
        "6a4fbb561dcdee43f071a83badbeec9223a335552278348656738b556f1c2e9d",
    ),
    "ETTh1.csv": github(
        "zhouhaoyi/ETDataset",
        "1d16c8f4f943005d613b5bc962e9eeb06058cf07",
        "ETT-small/ETTh1.csv",
        "f18de3ad269cef59bb07b5438d79bb3042d3be49bdeecf01c1cd6d29695ee066",
    ),
    "ETTh2.csv": github(
        "zhouhaoyi/ETDataset",
        "1d16c8f4f943005d613b5bc962e9eeb06058cf07",
        "ETT-small/ETTh2.csv",
        "a3dc2c597b9218c7ce1cd55eb77b283fd459a1d09d753063f944967dd6b9218b",
    ),
    "Hourly-train.csv": github(
        "Mcompetitions/M4-methods",
        "6c1067e5a57161249b17289a565178dc7a3fb3ca",
        "Dataset/Train/Hourly-train.csv",
        "ea59b7783573c49077a835ab6465c7d66f1474783360f310988a9a737fbca62f",
    ),
    "Hourly-test.csv": github(
        "Mcompetitions/M4-methods",
        "6c1067e5a57161249b17289a565178dc7a3fb3ca",
        "Dataset/Test/Hourly-test.csv",
        "71a57fccb15e534d973626ada4fb87febf789e9317715b7cc6dd3b5f90db6f42",
    ),
    "Weekly-train.csv": github(
        "Mcompetitions/M4-methods",
        "6c1067e5a57161249b17289a565178dc7a3fb3ca",
        "Dataset/Train/Weekly-train.csv",
        "d478d3f6ed673e6ed3c2cb0fbed5425f72eedd51318ebebeb0b5ecfcefc37714",
    ),
    "Weekly-test.csv": github(
        "Mcompetitions/M4-methods",
        "6c1067e5a57161249b17289a565178dc7a3fb3ca",
        "Dataset/Test/Weekly-test.csv",
        "3b2bc4be8e636e802260dcd843ca3c5da40536a1fbe1ecb3229a97dae4f44688",
    ),
    "data_set_raw.rda": github(
        "jtlandis/bios735-group-proj",
        "44541ab328148f25153140ea3f7e59df34e9f6f5",
        "data/data_set_raw.rda",
        "57310f3b34b3d2d142f4e6570ba0463780dd5c0be4031c72b70dde6abd5449a3",
    ),
    "DE.csv": github(
        "thuml/TimeXer",
        "76011909357972bd55a27adba2e1be994d81b327",
        "dataset/EPF/DE.csv",
        "8cdf1e3f52a9c3530bb36432d5f956a287f951cff696f20478e5be069505388c",
    ),
    "NP.csv": github(
        "thuml/TimeXer",
        "76011909357972bd55a27adba2e1be994d81b327",
        "dataset/EPF/NP.csv",
        "cbba6af8cf505d6d1fcadf87e86b6651abdae4a1adf616ee4956f6c1cd039fb8",
    ),
    "walmart.zip": github(
        "dsrscientist/dataset4",
        "f3d6ed5581fe267d727e3780bb6406a0378ddd69",
        "walmart-recruiting-store-sales-forecasting.zip",
        "ce4dd83b12ba951e80a495526453247096501570f3ba1c625e0e3e9f24b86eea",
    ),
    "GEFCom2014-E.csv": github(
        "Leo-VK/EnFoAV",
        "d8c97db28f95f8c51f3742bdc98881728b643313",
        "data/GEF14/GEFCom2014-E.csv",
        "ca95a5d947cf5f4b5a377d4029277041f8c82cbef8c1880639a77be2c457417b",
    ),
    "robot_shop.csv": github(
        "BizITObs/BizITObservabilityData",
        "fec39821ee492aa4874e562d03695ce2e64a39a1",
        "Complete/Time Series/RobotShop/Application.csv",
        "eb7599a1b7283cb8872e72a901cec5e77b1bf3602b1e8d2d5b5c3ae236269aa4",
    ),
    "tourism_small.csv": github(
        "rshyamsundar/gluonts-hierarchical-ICML-2021",
        "a822a9d7c571e20ef2e1d554e6a678c2404ee2b3",
        "experiments/data/tourismsmall/data.csv",
        "5492570ed99b64df9d530d025f4ced913f54cdc43e489544b8878c6502b23845",
    ),
    "jena_weather.zip": github(
        "Kyushu-U-AI/CME-Mamba",
        "5a3c60cede21a6eac73f6c60b7bf347b1c047973",
        "dataset/weather.zip",
        "fe7698028e19d0325bad53cefa883d35d48362b457e62f0b958c9d51ffd134d7",
    ),
}
