from airsweep._entry import main

main()
