package redisstore_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/weir-limiter/weir/pkg/engine"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

func login(onFailure engine.Fallback) []engine.Check {
	return []engine.Check{{
		Subject:   "alice",
		Name:      "login",
		Limit:     engine.Limit{Count: 2, Window: time.Hour},
		Cost:      1,
		OnFailure: onFailure,
	}}
}

// Two replicas on one Redis give a client one budget.
func Example() {
	var replicas [2]*redisstore.Store
	for i := range replicas {
		store, err := redisstore.New(os.Getenv("REDIS_URL"), redisstore.Options{Timeout: 10 * time.Second})
		if err != nil {
			log.Fatal(err)
		}
		defer store.Close()
		replicas[i] = store
	}

	for i := range 3 {
		d, err := replicas[i%2].Decide(context.Background(), login(engine.FallbackLocal))
		if err != nil {
			fmt.Println(err)
			return
		}
		fmt.Println(d.Allowed, d.Results[0].Remaining())
	}
	// Output:
	// true 1
	// true 0
	// false 0
}

// While Redis cannot be reached, each check's OnFailure answers.
func Example_redisIsDown() {
	store, err := redisstore.New("unix:///nonexistent/redis.sock", redisstore.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()

	for range 3 {
		d, _ := store.Decide(context.Background(), login(engine.FallbackLocal))
		fmt.Println(d.Allowed, d.Degraded)
	}
	_, err = store.Decide(context.Background(), login(engine.FallbackError))
	fmt.Println(errors.Is(err, redisstore.ErrUnavailable))
	// Output:
	// true true
	// true true
	// false true
	// true
}
